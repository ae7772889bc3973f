//! Compiling the shaders of tests.

use naga::{
    proc::{BoundsCheckPolicies, BoundsCheckPolicy},
    valid::{Capabilities, ValidationFlags, Validator},
};

/// From WGSL to SPIR-V, with or without the bounds checks that wgpu can add.
///
/// # Panics
/// If the source is not valid.
pub fn compile(source: &str, is_checked: bool) -> Vec<u32> {
    let module = naga::front::wgsl::parse_str(source)
        .unwrap_or_else(|it| panic!("{}", it.emit_to_string(source)));
    let checked =
        Validator::new(ValidationFlags::all(), Capabilities::all()).validate(&module).unwrap();
    let policy =
        if is_checked { BoundsCheckPolicy::Restrict } else { BoundsCheckPolicy::Unchecked };
    let bounds_check_policies = BoundsCheckPolicies {
        index: policy,
        buffer: policy,
        image_load: policy,
        binding_array: policy,
    };
    let options = naga::back::spv::Options { bounds_check_policies, ..Default::default() };
    naga::back::spv::write_vec(&module, &checked, &options, None).unwrap()
}
