// The mean of each pixel's samples, within the range of a screen.

@group(0) @binding(0) var film: texture_2d<f32>;

const EXPOSURE = 1.7;

@vertex
fn cover(@builtin(vertex_index) corner: u32) -> @builtin(position) vec4f {
    return vec4f(vec2f(vec2u(corner & 1u, corner >> 1u)) * 4.0 - 1.0, 0.0, 1.0);
}

@fragment
fn show(@builtin(position) at: vec4f) -> @location(0) vec4f {
    let sum = textureLoad(film, vec2u(at.xy), 0);
    return vec4f(1.0 - exp(-EXPOSURE * sum.rgb / sum.a), 1.0);
}
