// An incompressible fluid on a grid with a cell for each pixel. Speeds are in cells a frame.

struct Settings { size: vec2u, pointer: vec2f, drag: vec2f, time: f32 }

@group(0) @binding(0) var<uniform> settings: Settings;
@group(0) @binding(1) var<storage> velocity: array<vec2f>;
@group(0) @binding(2) var<storage> dye: array<vec4f>;
@group(0) @binding(3) var<storage> pressure: array<f32>;
// The curl, and later the divergence.
@group(0) @binding(4) var<storage> derivative: array<f32>;
@group(0) @binding(5) var<storage, read_write> new_velocity: array<vec2f>;
@group(0) @binding(6) var<storage, read_write> new_dye: array<vec4f>;
@group(0) @binding(7) var<storage, read_write> new_scalar: array<f32>;

const RIGHT = vec2(1, 0);
const DOWN = vec2(0, 1);

fn own(id: vec3u) -> u32 {
    return id.y * settings.size.x + id.x;
}

fn cell(at: vec2i) -> u32 {
    let inside = vec2u(clamp(at, vec2(0), vec2i(settings.size) - 1));
    return inside.y * settings.size.x + inside.x;
}

fn blot(offset: vec2f, radius: f32) -> f32 {
    return exp(-dot(offset, offset) / (radius * radius));
}

fn hue(turn: f32) -> vec4f {
    return vec4(pow(0.55 + 0.45 * cos(turn + vec3(0.0, 2.1, 4.2)), vec3(2.0)), 1.0);
}

// Each cell takes what was upstream of it, and then what the three vents and the pointer add.
@compute @workgroup_size(8, 8)
fn advect(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let origin = vec2f(id.xy) - velocity[own(id)];
    let corner = vec2i(floor(origin));
    let part = fract(origin);
    let near = vec4(cell(corner), cell(corner + RIGHT), cell(corner + DOWN), cell(corner + 1));
    var speed = 0.998 * mix(mix(velocity[near.x], velocity[near.y], part.x), mix(velocity[near.z], velocity[near.w], part.x), part.y);
    var colour = 0.994 * mix(mix(dye[near.x], dye[near.y], part.x), mix(dye[near.z], dye[near.w], part.x), part.y);

    let size = vec2f(settings.size);
    let scale = size.y / 270.0;
    let vent = floor(3.0 * f32(id.x) / size.x);
    let blown = blot(vec2f(id.xy) - size * vec2((vent + 0.5) / 3.0, 0.93), 7.0 * scale);
    let lean = 0.8 * sin(settings.time * (0.9 + 0.35 * vent) + 2.0 * vent);
    speed = mix(speed, 3.0 * scale * vec2(sin(lean), -cos(lean)), blown);
    colour = mix(colour, 2.0 * hue(2.1 * vent + 0.35 * settings.time), blown);

    let stirred = blot(vec2f(id.xy) - settings.pointer, 9.0 * scale) * min(length(settings.drag), 1.0);
    speed = mix(speed, settings.drag, stirred);
    speed.y -= 0.006 * scale * colour.a;
    new_velocity[own(id)] = speed;
    new_dye[own(id)] = colour + 0.4 * stirred * hue(2.0 * settings.time);
}

@compute @workgroup_size(8, 8)
fn find_curl(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let at = vec2i(id.xy);
    let across = velocity[cell(at + RIGHT)].y - velocity[cell(at - RIGHT)].y;
    new_scalar[own(id)] = 0.5 * (across - velocity[cell(at + DOWN)].x + velocity[cell(at - DOWN)].x);
}

// Gives back to the eddies what the interpolation has taken from them.
@compute @workgroup_size(8, 8)
fn swirl(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let at = vec2i(id.xy);
    let inward = vec2(
        abs(derivative[cell(at + RIGHT)]) - abs(derivative[cell(at - RIGHT)]),
        abs(derivative[cell(at + DOWN)]) - abs(derivative[cell(at - DOWN)]),
    );
    new_velocity[own(id)] += 0.16 * derivative[own(id)] * vec2(inward.y, -inward.x) / (length(inward) + 1e-4);
}

@compute @workgroup_size(8, 8)
fn find_divergence(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let at = vec2i(id.xy);
    let across = velocity[cell(at + RIGHT)].x - velocity[cell(at - RIGHT)].x;
    new_scalar[own(id)] = 0.5 * (across + velocity[cell(at + DOWN)].y - velocity[cell(at - DOWN)].y);
}

// One Jacobi step towards the pressure that cancels the divergence.
@compute @workgroup_size(8, 8)
fn relax(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let at = vec2i(id.xy);
    let around = pressure[cell(at + RIGHT)] + pressure[cell(at - RIGHT)] + pressure[cell(at + DOWN)] + pressure[cell(at - DOWN)];
    new_scalar[own(id)] = 0.2495 * (around - derivative[own(id)]);
}

@compute @workgroup_size(8, 8)
fn project(@builtin(global_invocation_id) id: vec3u) {
    if any(id.xy >= settings.size) { return; }
    let at = vec2i(id.xy);
    let slope = vec2(pressure[cell(at + RIGHT)] - pressure[cell(at - RIGHT)], pressure[cell(at + DOWN)] - pressure[cell(at - DOWN)]);
    new_velocity[own(id)] = velocity[own(id)] - 0.5 * slope;
    new_dye[own(id)] = dye[own(id)];
}

// Smoke is brighter where it thins towards the light, which is above and to the left.
@fragment
fn show(in: Fragment) -> @location(0) vec4f {
    let at = vec2i(in.at.xy);
    let here = dye[cell(at)];
    let light = clamp(1.0 + 2.5 * (here.a - dye[cell(at - 2)].a), 0.45, 1.8);
    return vec4(1.0 - exp(-1.5 * light * here.rgb) + 0.012 * vec3(0.3, 0.4, 1.0) * in.uv.y, 1.0);
}
