//! The shaders that read an image's samples into a buffer, and write them back.

use ash::vk::{self, ImageAspectFlags as Aspect};
use device_group_vulkan::Result;

/// From WGSL to SPIR-V. The caller brings its own compiler, so that a game builds only its wgpu's.
pub type CompileWgsl = fn(&str) -> Result<Vec<u32>>;

const COMMON: &str = "
struct Area { corner: vec2u, size: vec2u, bit: u32 }
var<immediate> area: Area;

fn place(pixel: vec2u, sample: u32) -> u32 {
    return (sample * area.size.y + pixel.y) * area.size.x + pixel.x;
}";

const PACK: &str = "
@group(0) @binding(0) var image: texture_multisampled_2d<Scalar>;
@group(0) @binding(1) var<storage, read_write> samples: array<Sample>;

@compute @workgroup_size(8, 8)
fn pack(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < area.size) {
        samples[place(at.xy, at.z)] = textureLoad(image, area.corner + at.xy, at.z).CHANNELS;
    }
}";

/// An instance is for one sample, which its pipeline's mask picks. naga 29 gives the shader's own
/// sample mask the wrong type (VUID-SampleMask-SampleMask-04359).
const UNPACK: &str = "
@group(0) @binding(1) var<storage> samples: array<Sample>;
struct Corner { @builtin(position) at: vec4f, @location(0) @interpolate(flat) sample: u32 }

@vertex
fn cover(@builtin(vertex_index) corner: u32, @builtin(instance_index) sample: u32) -> Corner {
    return Corner(vec4f(vec2f(vec2u(corner & 1u, corner >> 1u)) * 4.0 - 1.0, 0.0, 1.0), sample);
}

@fragment
fn unpack(corner: Corner) OUTPUT {
    let pixel = vec2u(corner.at.xy) - area.corner;
    // lavapipe lets samples through half a pixel outside the scissor.
    if any(pixel >= area.size) {
        discard;
    }
    let value = samples[place(pixel, corner.sample)];
    ENDING
}";

/// The bytes of one sample of an aspect, on its way.
pub fn sample_bytes(aspect: Aspect) -> u64 {
    if aspect == Aspect::COLOR { 16 } else { 4 }
}

/// The compute shader, and the module with the vertex and the fragment shader.
pub fn modules(compile: CompileWgsl, format: vk::Format, aspect: Aspect) -> Result<[Vec<u32>; 2]> {
    let name = format!("{format:?}");
    let scalar = match aspect {
        Aspect::DEPTH => "f32",
        _ if name.contains("UINT") => "u32",
        _ if name.contains("SINT") => "i32",
        _ => "f32",
    };
    let (sample, channels, output, ending) = match aspect {
        Aspect::COLOR => ("vec4<Scalar>", "xyzw", "-> @location(0) Sample", "return value;"),
        Aspect::DEPTH => ("Scalar", "x", "-> @builtin(frag_depth) f32", "return value;"),
        // A shader cannot write a stencil value, so each bit has a draw that covers where it is set.
        _ => ("Scalar", "x", "", "if ((value >> area.bit) & 1u) == 0u { discard; }"),
    };
    let module = |body: &str| {
        let body =
            body.replace("CHANNELS", channels).replace("OUTPUT", output).replace("ENDING", ending);
        compile(&format!("alias Scalar = {scalar}; alias Sample = {sample}; {COMMON}{body}"))
    };
    Ok([module(PACK)?, module(UNPACK)?])
}
