struct Corner { @builtin(position) at: vec4f, @location(0) uv: vec2f }

@group(0) @binding(0) var<uniform> clip_from_world: mat4x4f;
@group(0) @binding(1) var picture: texture_2d<f32>;
@group(0) @binding(2) var nearest: sampler;

// `place` has a scale and a shift, and `window` the same for the picture's coordinates.
@vertex
fn corner(@location(0) point: vec2f, @location(1) place: vec4f, @location(2) window: vec4f) -> Corner {
    return Corner(clip_from_world * vec4f(point * place.xy + place.zw, 0.5, 1.0), point * window.xy + window.zw);
}

@fragment
fn textured(in: Corner) -> @location(0) vec4f {
    return textureSample(picture, nearest, in.uv);
}
