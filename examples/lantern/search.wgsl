// Finding what a ray meets, by trying every object. `trace.wgsl` follows this.

fn nearest(origin: vec3f, direction: vec3f) -> Hit {
    var hit = Hit(FAR, 0u);
    for (var index = 0u; index < arrayLength(&objects); index++) {
        let object = objects[index];
        let start = turned(origin - object.centre, -object.turn) / object.half_size;
        let step = turned(direction, -object.turn) / object.half_size;
        let span = select(through_box(start, step), through_ball(start, step), object.is_ball != 0u);
        let distance = select(span.y, span.x, span.x > NEAR);
        if span.x < span.y && distance > NEAR && distance < hit.distance {
            hit = Hit(distance, index);
        }
    }
    return hit;
}

// Where a ray enters and leaves the shape that spans -1 to 1. If it misses, it leaves no later than it enters.
fn through_box(start: vec3f, step: vec3f) -> vec2f {
    let middle = -start / step;
    let enters = middle - abs(1.0 / step);
    let leaves = middle + abs(1.0 / step);
    return vec2f(max(enters.x, max(enters.y, enters.z)), min(leaves.x, min(leaves.y, leaves.z)));
}

fn through_ball(start: vec3f, step: vec3f) -> vec2f {
    let middle = -dot(start, step) / dot(step, step);
    let closest = start + middle * step;
    let half_chord = sqrt(max(1.0 - dot(closest, closest), 0.0) / dot(step, step));
    return vec2f(middle - half_chord, middle + half_chord);
}

