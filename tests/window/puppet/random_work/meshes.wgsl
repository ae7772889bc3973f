// Each triangle has a colour of its own and covers those before it, so a lost one shows, and so does a change of order.

struct Instance { tag: u32, shift: vec3f, scale: f32 }
struct Corner { @builtin(position) at: vec4f, @location(0) @interpolate(flat) number: u32 }

@group(0) @binding(0) var<uniform> clip_from_world: mat4x4f;
@group(0) @binding(1) var<storage> instances: array<Instance>;

fn corner(point: vec3f, vertex: u32, index: u32) -> Corner {
    let instance = instances[index];
    return Corner(clip_from_world * vec4f(point * instance.scale + instance.shift, 1.0), vertex + 7919u * index);
}

@vertex
fn rigid(@location(1) point: vec3f, @builtin(vertex_index) vertex: u32, @builtin(instance_index) index: u32) -> Corner {
    return corner(point, vertex, index);
}

// Another instance's data places it.
@vertex
fn by_tag(@location(1) point: vec3f, @builtin(vertex_index) vertex: u32, @builtin(instance_index) index: u32) -> Corner {
    return corner(point.yxz, vertex, instances[index].tag);
}

// The sum rounds each vertex by up to a quarter of the target.
@vertex
fn far_off(@location(1) point: vec3f, @builtin(vertex_index) vertex: u32, @builtin(instance_index) index: u32) -> Corner {
    let far = instances[0].scale * 1e7;
    let back = instances[instances[0].tag].scale * 1e7;
    return corner(point + far - back, vertex, index);
}

// This leaves its box.
@vertex
fn waving(@location(1) point: vec3f, @builtin(vertex_index) vertex: u32, @builtin(instance_index) index: u32) -> Corner {
    return corner(point + vec3f(0.0, f32(vertex / 64u % 3u) - 1.0, 0.0), vertex, index);
}

@fragment
fn numbered(in: Corner) -> @location(0) vec4f {
    return unpack4x8unorm(in.number * 2654435761u);
}
