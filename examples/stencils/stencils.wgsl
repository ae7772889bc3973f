@group(0) @binding(0) var<uniform> frame: u32;
@group(0) @binding(1) var source: texture_2d<f32>;
@group(0) @binding(2) var result: texture_storage_2d<rgba16float, write>;
@group(0) @binding(3) var linear: sampler;
@group(0) @binding(4) var new_volume: texture_storage_3d<rgba16float, write>;
@group(0) @binding(5) var volume: texture_3d<f32>;
@group(0) @binding(6) var history: texture_2d<f32>;
@group(0) @binding(7) var<uniform> stride: i32;

// The Gray-Scott model, on a torus. The texture holds what is missing of the first substance, and the second.
@compute @workgroup_size(8, 8)
fn react(@builtin(global_invocation_id) id: vec3u) {
    let size = vec2i(textureDimensions(result));
    let at = vec2i(id.xy);
    if any(at >= size) { return; }
    let here = textureLoad(source, at, 0).xy;
    var spread = vec2f();
    for (var y = -1; y <= 1; y++) {
        for (var x = -1; x <= 1; x++) {
            let neighbour = textureLoad(source, (at + size + vec2(x, y)) % size, 0).xy;
            spread += select(0.05, 0.2, x * y == 0) * (neighbour - here);
        }
    }
    let reacting = (1.0 - here.x) * here.y * here.y;
    var next = here + vec2(1.0, 0.5) * spread + reacting - vec2(0.037, 0.097) * here;
    if frame == 1u && all((at + 2) % vec2(37, 25) < vec2(5)) { next = vec2(0.5); }
    textureStore(result, at, vec4(next, 0.0, 1.0));
}

@fragment
fn show(in: Fragment) -> @location(0) vec4f {
    return vec4(textureLoad(source, vec2u(in.at.xy), 0).rgb, 1.0);
}

fn gyroid(point: vec3f) -> f32 {
    return dot(sin(point), cos(point.yzx));
}

@compute @workgroup_size(4, 4, 4)
fn fill(@builtin(global_invocation_id) id: vec3u) {
    var point = vec3f(id) * 0.1 + 0.03 * f32(frame);
    var density = 0.0;
    for (var octave = 1.0; octave < 25.0; octave += 1.0) {
        density += gyroid(point) / octave;
        point = 1.13 * point.zxy + 1.7;
    }
    textureStore(new_volume, id, vec4(vec3f(id) / 64.0, saturate(density - 0.6)));
}

@fragment
fn march(in: Fragment) -> @location(0) vec4f {
    var sum = vec4f();
    for (var depth = 0.0; depth < 1.0; depth += 1.0 / 16.0) {
        let cloud = textureSampleLevel(volume, linear, vec3(0.5 + (in.uv - 0.5) * (0.5 + 0.5 * depth), depth), 0.0);
        sum += 0.3 * (1.0 - sum.a) * cloud.a * vec4(cloud.rgb, 1.0);
    }
    return vec4(sum.rgb, 1.0);
}

fn tunnel(uv: vec2f) -> vec4f {
    var point = vec3(0.0, 0.0, 0.05 * f32(frame));
    var glow = 0.0;
    for (var step = 0; step < 96; step++) {
        let gap = abs(gyroid(point) - 0.9);
        glow += 0.003 / (0.15 + gap);
        point += normalize(vec3(uv - 0.5, 0.6)) * (0.01 + 0.2 * gap);
    }
    return vec4(pow(vec3(0.5 * glow), vec3(3.0, 2.0, 1.5)), length(point.xy));
}

@fragment
fn shade(in: Fragment) -> @location(0) vec4f {
    return tunnel(in.uv);
}

@fragment
fn blur(in: Fragment) -> @location(0) vec4f {
    let texel = 1.0 / vec2f(textureDimensions(source));
    var sum = vec3f();
    for (var y = -4; y <= 4; y += 4) {
        for (var x = -4; x <= 4; x += 4) {
            sum += textureSampleLevel(source, linear, in.uv + vec2f(vec2(x, y)) * texel, 0.0).rgb;
        }
    }
    return vec4(sum / 9.0, 1.0);
}

// A jittered ray, blended with where its depth says that the last frame had it.
@compute @workgroup_size(8, 8)
fn trace(@builtin(global_invocation_id) id: vec3u) {
    let size = textureDimensions(result);
    if any(id.xy >= size) { return; }
    let uv = (vec2f(id.xy) + fract(f32(frame) * vec2(0.7549, 0.5698))) / vec2f(size);
    let found = tunnel(uv);
    let earlier = textureSampleLevel(history, linear, 0.5 + (uv - 0.5) / (1.0 + 0.05 / (0.5 + found.a)), 0.0);
    textureStore(result, id.xy, mix(earlier, found, 0.4));
}

// One level of an à-trous filter, which stops at edges in the depth.
@compute @workgroup_size(8, 8)
fn denoise(@builtin(global_invocation_id) id: vec3u) {
    let size = vec2i(textureDimensions(result));
    let at = vec2i(id.xy);
    if any(at >= size) { return; }
    let depth = textureLoad(source, at, 0).a;
    var sum = vec4f();
    for (var y = -1; y <= 1; y++) {
        for (var x = -1; x <= 1; x++) {
            let tap = textureLoad(source, clamp(at + stride * vec2(x, y), vec2(0), size - 1), 0);
            sum += exp(-f32(x * x + y * y) - 40.0 * abs(tap.a - depth)) * vec4(tap.rgb, 1.0);
        }
    }
    textureStore(result, at, vec4(sum.rgb / sum.a, depth));
}

@compute @workgroup_size(8, 8)
fn remember(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= textureDimensions(result)) { return; }
    textureStore(result, id.xy, textureLoad(source, id.xy, 0));
}
