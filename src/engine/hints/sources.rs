//! Whether a shader is Bevy's own, unchanged, with all that it imports.
//!
//! A game can replace any of Bevy's shader assets, or give a shader of its own one of Bevy's import paths.
//! A fork or a later release of Bevy can change them too. So each source is compared, by its hash, with the
//! releases whose shaders have been read.

use bevy_asset::{AssetEvent, AssetId, Assets};
use bevy_ecs::prelude::*;
use bevy_platform::collections::{HashMap, HashSet};
use bevy_render::Extract;
use bevy_shader::{Shader, ShaderImport};

use crate::engine::version;

#[derive(Resource)]
pub struct Sources {
    /// The path of each released shader, without its extension, by its hash.
    released: HashMap<u64, &'static str>,
    /// The path and the imports of each asset that is one of those.
    assets: HashMap<AssetId<Shader>, (&'static str, Vec<ShaderImport>)>,
    /// Per import path, what that module imports in turn. It is `None` for good once another shader has
    /// had the path, because Bevy's composer may keep either.
    modules: HashMap<ShaderImport, Option<Vec<ShaderImport>>>,
}

impl Default for Sources {
    fn default() -> Self {
        let entry = |line: &'static str| {
            let (hash, path) = line.split_once(' ')?;
            Some((u64::from_str_radix(hash, 16).ok()?, path.rsplit_once('.')?.0))
        };
        let released = version::SHADERS.lines().filter_map(entry).collect();
        Self { released, assets: HashMap::new(), modules: HashMap::new() }
    }
}

/// FNV-1a, which a script can repeat. A checkout on Windows may have added carriage returns.
pub(super) fn hash(source: &str) -> u64 {
    let bytes = source.bytes().filter(|&byte| byte != b'\r');
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

impl Sources {
    fn update(&mut self, id: AssetId<Shader>, shader: Option<&Shader>) {
        self.assets.remove(&id);
        let Some(shader) = shader else { return };
        let released = version::source_of(shader)
            .and_then(|(text, imports)| Some((*self.released.get(&hash(text))?, imports)));
        let module = self.modules.entry(shader.import_path.clone()).or_insert(Some(Vec::new()));
        *module = module.as_ref().and(released.as_ref()).map(|it| it.1.clone());
        self.assets.extend(released.map(|it| (id, it)));
    }

    /// Whether an asset is the released shader with this path. If not, names the first part that differs.
    pub(super) fn verify(&self, id: AssetId<Shader>, path: &str) -> Result<(), String> {
        let (_, imports) = self.assets.get(&id).filter(|it| it.0 == path).ok_or(path)?;
        let (mut waiting, mut seen) = (Vec::from_iter(imports), HashSet::new());
        while let Some(import) = waiting.pop() {
            // An import that no shader answers to names an item, or is not compiled in.
            if let Some(imports) = self.modules.get(import).filter(|_| seen.insert(import)) {
                let (ShaderImport::Custom(name) | ShaderImport::AssetPath(name)) = import;
                waiting.extend(imports.as_ref().ok_or(name)?);
            }
        }
        Ok(())
    }
}

/// Follows shader assets as Bevy's `PipelineCache` does, so both have the same sources in each
/// frame.
pub fn extract_sources(
    mut sources: ResMut<Sources>,
    shaders: Extract<Res<Assets<Shader>>>,
    mut events: Extract<MessageReader<AssetEvent<Shader>>>,
) {
    if sources.modules.is_empty() {
        events.clear();
        shaders.iter().for_each(|(id, shader)| sources.update(id, Some(shader)));
    }
    for event in events.read() {
        if let AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id } =
            *event
        {
            sources.update(id, shaders.get(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use bevy_asset::uuid::Uuid;

    use super::*;

    #[test]
    fn a_shader_is_bevys_only_while_all_that_it_imports_is() {
        let samples = |texts| version::sample_shaders("sample::maths", texts);
        let [module, filter] = samples(["const ONE = 1.0;\n", "const TWO = ONE + ONE;"]);
        let [other_module, other_filter] = samples(["const ONE = 2.0;", "const TWO = ONE;"]);
        let [from_windows, _] = samples(["const ONE = 1.0;\r\n", ""]);
        let released = [(&module, "maths"), (&filter, "filter")];
        let released = released.map(|(shader, path)| (hash(shader.source.as_str()), path)).into();
        let mut sources = Sources { released, ..Sources::default() };
        let id = |number| AssetId::from(Uuid::from_u128(number));
        let mut load = |number, shader: &Shader| {
            sources.update(id(number), Some(shader));
            sources.verify(id(1), "filter")
        };
        assert_eq!(load(2, &from_windows), Err("filter".into()));
        assert_eq!(load(1, &filter), Ok(()));
        assert_eq!(load(1, &other_filter), Err("filter".into()));
        assert_eq!(load(1, &filter), Ok(()));
        assert_eq!(load(3, &other_module), Err("sample::maths".into()));
        assert_eq!(load(2, &module), Err("sample::maths".into()));
    }
}
