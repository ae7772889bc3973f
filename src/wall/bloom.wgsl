// Bloom on a cube map round the viewer's eye. A texel's alpha is how much of it the displays cover, and its colour is
// multiplied by that. So directions with no display neither add light nor darken their neighbours.

struct Settings {
    // Stretches the glow sideways and upwards.
    scale: vec2<f32>,
    threshold: f32,
    knee: f32,
    // 1 if the glow takes the place of light, and 0 if it is added.
    conserves: f32,
    // A texel of the thumbnail is this many pixels wide.
    shrinkage: u32,
    // Bilinear taps each way that cover such a texel.
    taps: u32,
    // In `x`, the weight of the level whose side is 2 to the power of the index.
    weights: array<vec4<f32>, 11>,
}

struct Display {
    // Between (u, v, 1) on the display, and the direction from the eye.
    to_direction: mat3x3<f32>,
    from_direction: mat3x3<f32>,
    // In the picture.
    corner: vec2<f32>,
    size: vec2<f32>,
}

@group(0) @binding(0) var<uniform> settings: Settings;
@group(0) @binding(1) var bilinear: sampler;
@group(0) @binding(2) var<storage> displays: array<Display>;
@group(0) @binding(3) var picture: texture_2d<f32>;
@group(0) @binding(4) var neighbour: texture_cube<f32>;
@group(0) @binding(5) var unblended: texture_2d_array<f32>;
@group(0) @binding(6) var level: texture_storage_2d_array<rgba16float, write>;

struct Corner {
    @builtin(position) position: vec4<f32>,
    @location(0) @interpolate(flat) display: u32,
}

@vertex
fn cover(@builtin(vertex_index) index: u32, @builtin(instance_index) display: u32) -> Corner {
    return Corner(vec4(f32(index >> 1u) * 4.0 - 1.0, f32(index & 1u) * 4.0 - 1.0, 0.0, 1.0), display);
}

// Reads only round its own pixel, so each GPU can shrink what it has drawn, and only the thumbnail is sent.
@fragment
fn shrink(@builtin(position) position: vec4<f32>) -> @location(0) vec4<f32> {
    let texel = f32(settings.shrinkage) / vec2<f32>(textureDimensions(picture));
    var sum = vec3(0.0);
    for (var y = 0u; y < settings.taps; y++) {
        for (var x = 0u; x < settings.taps; x++) {
            let within = (vec2(f32(x), f32(y)) + 0.5) / f32(settings.taps) - 0.5;
            sum += textureSampleLevel(picture, bilinear, (position.xy + within) * texel, 0.0).rgb;
        }
    }
    return vec4(clamp(sum / f32(settings.taps * settings.taps), vec3(0.0), vec3(64000.0)), 1.0);
}

// The direction of a texel of `level`, whose layers are a cube's faces.
fn direction_of(texel: vec3<u32>) -> vec3<f32> {
    let on_face = (vec2<f32>(texel.xy) + 0.5) / vec2<f32>(textureDimensions(level)) * 2.0 - 1.0;
    let side = 1.0 - 2.0 * f32(texel.z & 1u);
    switch texel.z >> 1u {
        case 0u: { return vec3(side, -on_face.y, -side * on_face.x); }
        case 1u: { return vec3(on_face.x, side, side * on_face.y); }
        default: { return vec3(side * on_face.x, -on_face.y, side); }
    }
}

// How much of a colour glows. Very bright ones are damped as much as by Bevy's bloom, or they would flicker.
fn glowing(colour: vec3<f32>) -> vec3<f32> {
    let luminance = dot(colour, vec3(0.2126, 0.7152, 0.0722));
    let damped = colour * (4.0 / (8.0 + luminance) + 16.0 / (32.0 + luminance));
    let peak = max(max(damped.r, damped.g), max(damped.b, 1e-5));
    let excess = peak - settings.threshold;
    let in_knee = clamp(excess + settings.knee, 0.0, 2.0 * settings.knee);
    return damped * max(excess, in_knee * in_knee / (4.0 * settings.knee + 1e-5)) / peak;
}

// Fills the largest level from the thumbnail.
@compute @workgroup_size(8, 8)
fn wrap(@builtin(global_invocation_id) texel: vec3<u32>) {
    if any(texel.xy >= textureDimensions(level)) {
        return;
    }
    let direction = direction_of(texel);
    let shrinkage = f32(settings.shrinkage);
    var seen = vec4(0.0);
    for (var index = 0u; index < arrayLength(&displays); index++) {
        let there = displays[index].from_direction * direction;
        // The slack keeps rounding from opening a crack between two displays.
        if all(abs(there.xy - 0.5 * there.z) < vec2(0.5001 * there.z)) {
            let corner = displays[index].corner / shrinkage;
            let size = displays[index].size / shrinkage;
            // Texels on the display's edge are mixed with whatever lies beside it in the picture.
            let inside = min(max(corner + there.xy / there.z * size, ceil(corner) + 0.5), floor(corner + size) - 0.5);
            let colour = textureSampleLevel(picture, bilinear, inside / vec2<f32>(textureDimensions(picture)), 0.0);
            seen = vec4(glowing(colour.rgb), 1.0);
        }
    }
    textureStore(level, texel.xy, texel.z, seen);
}

// A binomial filter of `neighbour`, whose 3 by 3 taps are this many of its texels apart.
fn blur(towards: vec3<f32>, spacing: f32) -> vec4<f32> {
    let ahead = normalize(towards);
    let right = normalize(select(vec3(-ahead.z, 0.0, ahead.x), vec3(1.0, 0.0, 0.0), abs(ahead.y) > 0.999999));
    let up = cross(right, ahead);
    // Texels take up smaller angles towards a cube's corners.
    let slant = max(abs(ahead.x), max(abs(ahead.y), abs(ahead.z)));
    let step = settings.scale * spacing * slant * sqrt(slant) * 2.0 / f32(textureDimensions(neighbour).x);
    var sum = vec4(0.0);
    for (var y = -1.0; y <= 1.0; y += 1.0) {
        for (var x = -1.0; x <= 1.0; x += 1.0) {
            let tap = textureSampleLevel(neighbour, bilinear, ahead + x * step.x * right + y * step.y * up, 0.0);
            sum += tap * (2.0 - abs(x)) * (2.0 - abs(y));
        }
    }
    return sum / 16.0;
}

// Makes a level from the next larger one. The spacing gives the variance of Bevy's filter.
@compute @workgroup_size(8, 8)
fn halve(@builtin(global_invocation_id) texel: vec3<u32>) {
    if all(texel.xy < textureDimensions(level)) {
        textureStore(level, texel.xy, texel.z, blur(direction_of(texel), sqrt(3.0)));
    }
}

// The light that `neighbour` adds in a direction, and the share of the light there that it takes away.
fn glow(direction: vec3<f32>) -> vec4<f32> {
    let blurred = blur(direction, 1.0);
    let weight = settings.weights[firstLeadingBit(textureDimensions(neighbour).x)].x;
    return select(vec4(0.0), vec4(blurred.rgb / blurred.a, settings.conserves) * weight, blurred.a > 0.0);
}

// Blends the next smaller level into this one.
@compute @workgroup_size(8, 8)
fn blend(@builtin(global_invocation_id) texel: vec3<u32>) {
    if any(texel.xy >= textureDimensions(level)) {
        return;
    }
    var own = textureLoad(unblended, texel.xy, texel.z, 0);
    if own.a > 0.0 {
        let wider = glow(direction_of(texel));
        own = vec4(own.rgb * (1.0 - wider.a) + wider.rgb * own.a, own.a);
    }
    textureStore(level, texel.xy, texel.z, own);
}

// Blends the largest level into a display's pixels.
@fragment
fn show(pixel: Corner) -> @location(0) vec4<f32> {
    let display = displays[pixel.display];
    return glow(display.to_direction * vec3((pixel.position.xy - display.corner) / display.size, 1.0));
}
