//! Bevy's shaders as they were released, ready to be compiled again.
//!
//! A game can replace any of Bevy's shader assets, give a shader of its own one of Bevy's import paths, or put any
//! source into the `PipelineCache`, which does not show what it holds. A fork or a later release of Bevy can change
//! them too. So a second cache is kept here, of only those assets whose hashes are of releases that have been read.
//! What that compiles is what a pipeline must be, to have a role.

use std::sync::Arc;

use bevy_asset::{AssetEvent, AssetId, Assets};
use bevy_ecs::prelude::*;
use bevy_platform::collections::HashMap;
use bevy_render::{
    Extract,
    renderer::{RenderAdapter, RenderDevice},
};
use bevy_shader::{
    Shader, ShaderCache, ShaderCacheError, ShaderCacheSource, ShaderDefVal, ValidateShader,
};
use device_group_wgpu::renderer;

use crate::version;

#[derive(Resource)]
pub struct Sources {
    /// The path of each released shader, without its extension, by its hash.
    released: HashMap<u64, &'static str>,
    /// The first asset that has been seen with each of those paths' texts.
    assets: HashMap<&'static str, AssetId<Shader>>,
    /// It has `None` for a module that is not valid.
    cache: ShaderCache<Option<renderer::Shader>, ()>,
    /// The definitions that Bevy gives every shader on this device.
    definitions: Vec<ShaderDefVal>,
}

impl FromWorld for Sources {
    fn from_world(render: &mut World) -> Self {
        let entry = |line: &'static str| {
            let (hash, path) = line.split_once(' ')?;
            Some((u64::from_str_radix(hash, 16).ok()?, path.rsplit_once('.')?.0))
        };
        let (cache, definitions) = version::shader_cache(
            render.resource::<RenderDevice>(),
            render.resource::<RenderAdapter>(),
            load,
        );
        Self {
            released: version::SHADERS.lines().filter_map(entry).collect(),
            assets: HashMap::new(),
            cache,
            definitions,
        }
    }
}

/// FNV-1a, which a script can repeat. A checkout on Windows may have added carriage returns.
pub(super) fn hash(source: &str) -> u64 {
    let bytes = source.bytes().filter(|&byte| byte != b'\r');
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

fn load(
    _: &(),
    source: ShaderCacheSource,
    validation: &ValidateShader,
) -> Result<Option<renderer::Shader>, ShaderCacheError> {
    let checks = match validation {
        ValidateShader::Enabled => wgpu::ShaderRuntimeChecks::checked(),
        ValidateShader::Disabled => wgpu::ShaderRuntimeChecks::unchecked(),
    };
    Ok(version::compiled(source, checks))
}

impl Sources {
    fn add(&mut self, id: AssetId<Shader>, shader: &Shader) {
        let path = version::text_of(shader).and_then(|text| self.released.get(&hash(text)));
        if let Some(&path) = path.filter(|&path| {
            !self.assets.contains_key(path) && !self.assets.values().any(|&it| it == id)
        }) {
            let mut shader = shader.clone();
            shader.shader_defs.extend(self.definitions.iter().cloned());
            self.assets.insert(path, id);
            self.cache.set_shader(id, shader);
        }
    }

    /// The released shader with this path, if the game has had it and all that it imports.
    pub(super) fn compile(
        &mut self,
        path: &str,
        definitions: &[ShaderDefVal],
    ) -> Option<Arc<Option<renderer::Shader>>> {
        self.cache.get(0, *self.assets.get(path)?, definitions).ok()
    }
}

pub fn extract_sources(
    mut sources: ResMut<Sources>,
    shaders: Extract<Res<Assets<Shader>>>,
    mut events: Extract<MessageReader<AssetEvent<Shader>>>,
) {
    if sources.assets.is_empty() {
        shaders.iter().for_each(|(id, shader)| sources.add(id, shader));
    }
    for event in events.read() {
        if let AssetEvent::Added { id } | AssetEvent::Modified { id } = *event {
            shaders.get(id).into_iter().for_each(|shader| sources.add(id, shader));
        }
    }
}
