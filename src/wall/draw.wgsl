// Shows a part of a wall's picture in a display's window.

struct Part {
    // The part's corner and size in the picture.
    corner: vec2<i32>,
    size: vec2<f32>,
    picture_size: vec2<f32>,
    window_size: vec2<f32>,
    overlap_count: u32,
    // Each takes (u, v, 1) in this display to the same in another, up to a factor.
    overlaps: array<mat3x3<f32>, 16>,
}

@group(0) @binding(0) var picture: texture_2d<f32>;
@group(0) @binding(1) var bilinear: sampler;
@group(0) @binding(2) var<uniform> part: Part;

@vertex
fn cover(@builtin(vertex_index) index: u32) -> @builtin(position) vec4<f32> {
    return vec4(f32(index >> 1u) * 4.0 - 1.0, f32(index & 1u) * 4.0 - 1.0, 0.0, 1.0);
}

// How far inside a display a point is. It falls to zero at the edges.
fn depth_inside(uv: vec2<f32>) -> f32 {
    let inside = max(min(uv, 1.0 - uv), vec2(0.0));
    return inside.x * inside.y;
}

// This display's share of the light at a pixel. The shares of all that show the point add up to one. Texels are read
// and written as linear light, so that holds on the screen too.
fn fade(colour: vec4<f32>, position: vec2<f32>) -> vec4<f32> {
    let uv = position / part.window_size;
    var others = 0.0;
    for (var index = 0u; index < part.overlap_count; index++) {
        let there = part.overlaps[index] * vec3(uv, 1.0);
        if there.z > 0.0 {
            others += depth_inside(there.xy / there.z);
        }
    }
    let share = select(1.0, depth_inside(uv) / (depth_inside(uv) + others), others > 0.0);
    return vec4(colour.rgb * share, colour.a);
}

@fragment
fn copy(@builtin(position) position: vec4<f32>) -> @location(0) vec4<f32> {
    return fade(textureLoad(picture, vec2<i32>(position.xy) + part.corner, 0), position.xy);
}

@fragment
fn resample(@builtin(position) position: vec4<f32>) -> @location(0) vec4<f32> {
    let texel = vec2<f32>(part.corner) + position.xy / part.window_size * part.size;
    return fade(textureSampleLevel(picture, bilinear, texel / part.picture_size, 0.0), position.xy);
}
