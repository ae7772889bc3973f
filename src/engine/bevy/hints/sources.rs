//! Whether a shader is Bevy's own, unchanged, with all that it imports.
//!
//! A game can replace any of Bevy's shader assets, or give a shader of its own one of Bevy's import paths.
//! A fork or a later release of Bevy can change them too. So each source is compared, by its hash, with the
//! releases whose shaders have been read.

use bevy_asset::{AssetEvent, AssetId, Assets};
use bevy_ecs::prelude::*;
use bevy_platform::collections::{HashMap, HashSet};
use bevy_render::Extract;
use bevy_shader::{Shader, ShaderImport, Source};

/// A hash and a path on each line. `scripts/hash-shaders` writes it.
const RELEASED: &str = include_str!("shaders.txt");

#[derive(Resource)]
pub struct Sources {
    /// The path of each released shader, by its hash.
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
            Some((u64::from_str_radix(hash, 16).ok()?, path))
        };
        let released = RELEASED.lines().filter_map(entry).collect();
        Self { released, assets: HashMap::new(), modules: HashMap::new() }
    }
}

/// FNV-1a, which a script can repeat. A checkout on Windows may have added carriage returns.
fn hash(source: &str) -> u64 {
    let bytes = source.bytes().filter(|&byte| byte != b'\r');
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

impl Sources {
    fn update(&mut self, id: AssetId<Shader>, shader: Option<&Shader>) {
        self.assets.remove(&id);
        let Some(shader) = shader else { return };
        let path = match &shader.source {
            Source::Wgsl(text) if shader.additional_imports.is_empty() => {
                self.released.get(&hash(text))
            }
            _ => None,
        };
        self.assets.extend(path.map(|&path| (id, (path, shader.imports.clone()))));
        let module = self.modules.entry(shader.import_path.clone()).or_insert(Some(Vec::new()));
        *module = module.as_ref().and(path).map(|_| shader.imports.clone());
    }

    /// Whether an asset is the released shader with this path. If not, names the first part that differs.
    pub(super) fn verify(&self, id: AssetId<Shader>, path: &str) -> Result<(), String> {
        let (_, imports) = self.assets.get(&id).filter(|it| it.0 == path).ok_or(path)?;
        let (mut waiting, mut seen) = (Vec::from_iter(imports), HashSet::new());
        while let Some(import) = waiting.pop() {
            if seen.insert(import) {
                let imports = self.modules.get(import).and_then(Option::as_ref);
                waiting.extend(imports.ok_or_else(|| import.module_name().into_owned())?);
            }
        }
        Ok(())
    }
}

/// It follows the assets as Bevy's `PipelineCache` does, so both have the same sources in each frame.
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

    const LIBRARY: &str = "#define_import_path maths\nconst ONE = 1.0;";
    const FILTER: &str = "#import maths::ONE\nconst TWO = ONE + ONE;";

    #[test]
    fn a_shader_is_bevys_only_while_all_that_it_imports_is() {
        let released = [(hash(LIBRARY), "maths.wgsl"), (hash(FILTER), "filter.wgsl")].into();
        let mut sources = Sources { released, ..Sources::default() };
        let id = |number| AssetId::from(Uuid::from_u128(number));
        let mut load = |number, text: &str| {
            sources
                .update(id(number), Some(&Shader::from_wgsl(text.to_owned(), format!("{number}"))));
            sources.verify(id(1), "filter.wgsl")
        };
        assert_eq!(load(1, FILTER), Err("maths".into()));
        assert_eq!(load(2, &LIBRARY.replace('\n', "\r\n")), Ok(()));
        assert_eq!(load(1, &FILTER.replace('+', "-")), Err("filter.wgsl".into()));
        assert_eq!(load(1, FILTER), Ok(()));
        assert_eq!(load(3, &LIBRARY.replace("1.0", "2.0")), Err("maths".into()));
        assert_eq!(load(2, LIBRARY), Err("maths".into()));
    }
}
