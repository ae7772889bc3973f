//! Compiling the engine's own shaders.

use crate::{DeviceGroupError, vulkan::Result};

/// From WGSL to SPIR-V.
pub fn compile(source: &str) -> Result<Vec<u32>> {
    use naga::valid::{Capabilities, ValidationFlags, Validator};
    let failed = |error: &dyn std::fmt::Debug| DeviceGroupError::Renderer(format!("{error:?}"));
    let module = naga::front::wgsl::parse_str(source).map_err(|error| failed(&error))?;
    let mut validator = Validator::new(ValidationFlags::all(), Capabilities::all());
    let checked = validator.validate(&module).map_err(|error| failed(&error))?;
    naga::back::spv::write_vec(&module, &checked, &Default::default(), None)
        .map_err(|error| failed(&error))
}
