// Cuts draws into pieces, and lists those that may touch one device's pixels. A projection's source is appended.

const INVOCATIONS = 128u;
const FAN_OUT = 16u;
// A smaller piece would cost more to draw by itself than it could save.
const FEWEST_INDICES = 768.0;
// A piece of more instances than this is kept untested.
const MOST_INSTANCES = 64u;
const INDICES = 0u;
const POSITIONS = 1u;

// The words of a call's header. The first two and `STARTS` are places in `scratch`. At `STARTS` is each draw's first
// piece, which the room for the pieces follows, and that as much for the list.
const HEADER_WORDS = 12u;
const DRAWS = 0u;
const COUNT = 1u;
const MOST = 2u;
const ROOM = 3u;
const STARTS = 4u;
const PIECES = 5u;
const KEPT = 6u;

// `start` and `stride` are in bytes. The game has bound it from the element `first`.
struct Array { start: u32, stride: u32, length: u32, first: u32 }

struct Job {
    // For `summarise` the array, the level, and the range of its nodes. For `test` the bits of the device's window.
    own: vec4u,
    indices: Array,
    positions: Array,
    // The bound bytes of the projection's buffers.
    starts: vec3u,
    first_call: u32,
    sizes: vec4u,
}

var<immediate> job: Job;
@group(0) @binding(0) var<storage, read_write> scratch: array<u32>;
@group(0) @binding(1) var<storage> indices: array<u32>;
@group(0) @binding(2) var<storage> positions: array<u32>;
@group(0) @binding(3) var<storage, read_write> index_nodes: array<vec2u>;
@group(0) @binding(4) var<storage, read_write> position_nodes: array<vec2u>;
@group(0) @binding(5) var<storage> buffer_0: array<u32>;
@group(0) @binding(6) var<storage> buffer_1: array<u32>;
@group(0) @binding(7) var<storage> buffer_2: array<u32>;

// The trees. They hold floats as keys that sort alike, in which a NaN lies beyond the infinities.

const NO_BOUNDS = vec2u(0xffffffffu, 0u);

fn to_key(bits: u32) -> u32 {
    return select(bits | 0x80000000u, ~bits, bits >= 0x80000000u);
}

fn from_key(key: u32) -> u32 {
    return select(~key, key & 0x7fffffffu, key >= 0x80000000u);
}

// The place of a level's first node. Level 0 is the array itself.
fn level_start(tree: u32, level: u32) -> u32 {
    let length = select(job.positions.length, job.indices.length, tree == INDICES);
    var start = 0u;
    for (var below = 1u; below < level; below++) {
        start += length >> (4u * below);
    }
    return start;
}

// Widens `known` by some nodes of one level.
fn widened(known: vec2u, tree: u32, axis: u32, level: u32, first: u32, end: u32) -> vec2u {
    let start = level_start(tree, level);
    var found = known;
    for (var at = first; at < end; at++) {
        var node: vec2u;
        if level > 0u && tree == INDICES {
            node = index_nodes[start + at];
        } else if level > 0u {
            node = position_nodes[3u * (start + at) + axis];
        } else if tree == POSITIONS {
            node = vec2(to_key(positions[(job.positions.start + at * job.positions.stride) / 4u + axis]));
        } else if job.indices.stride == 4u {
            node = vec2(indices[at]);
        } else {
            node = vec2((indices[at / 2u] >> (at % 2u * 16u)) & 0xffffu);
        }
        found = vec2(min(found.x, node.x), max(found.y, node.y));
    }
    return found;
}

fn bounds(tree: u32, axis: u32, elements: vec2u) -> vec2u {
    var found = NO_BOUNDS;
    var range = elements;
    for (var level = 0u; range.x < range.y; level++) {
        let above = vec2(range.x + FAN_OUT - 1u, range.y) / FAN_OUT;
        let inner = select(range.yy, above * FAN_OUT, above.x < above.y);
        found = widened(found, tree, axis, level, range.x, inner.x);
        found = widened(found, tree, axis, level, inner.y, range.y);
        range = above;
    }
    return found;
}

@compute @workgroup_size(INVOCATIONS)
fn summarise(@builtin(global_invocation_id) id: vec3u) {
    let tree = job.own.x;
    let level = job.own.y;
    let node = job.own.z + id.x;
    let place = level_start(tree, level) + node;
    for (var axis = 0u; node < job.own.w && axis < select(3u, 1u, tree == INDICES); axis++) {
        let found = widened(NO_BOUNDS, tree, axis, level - 1u, node * FAN_OUT, (node + 1u) * FAN_OUT);
        if tree == INDICES {
            index_nodes[place] = found;
        } else {
            position_nodes[3u * place + axis] = found;
        }
    }
}

// What a projection is written in.

// A number for each point of a box: `terms.w` at its centre, and `terms.xyz` more at the ends of its three axes.
// `size` is what it would be if nothing cancelled, and so bounds each rounding, in whatever order a driver sums.
struct Form { terms: vec4f, size: f32 }

// A GPU may flush what is smaller than this by far.
const TINY = 1e-30;

// Set if the shader would read outside a buffer, or meet a number that is not finite.
var<private> is_unknown: bool;

fn is_finite(bits: u32) -> bool {
    return (bits & 0x7fffffffu) < 0x7e000000u;
}

fn bytes(buffer: u32) -> u32 {
    return job.sizes[buffer];
}

fn element(index: u32, stride: u32) -> u32 {
    is_unknown |= index > (1u << 27u) / stride;
    return index * stride;
}

fn word(buffer: u32, offset: u32) -> u32 {
    is_unknown |= offset / 4u >= bytes(buffer) / 4u;
    let at = (job.starts[buffer] + select(offset, 0u, is_unknown)) / 4u;
    switch buffer {
        case 0u: { return buffer_0[at]; }
        case 1u: { return buffer_1[at]; }
        default: { return buffer_2[at]; }
    }
}

fn number(bits: u32) -> Form {
    is_unknown |= !is_finite(bits);
    return Form(vec4(0.0, 0.0, 0.0, bitcast<f32>(bits)), abs(bitcast<f32>(bits)) + TINY);
}

fn sum(a: Form, b: Form) -> Form {
    return Form(a.terms + b.terms, a.size + b.size);
}

fn negated(a: Form) -> Form {
    return Form(-a.terms, a.size);
}

fn product(a: Form, b: Form) -> Form {
    return Form(a.terms * b.terms.w, a.size * b.size + TINY);
}

// Whether it is below zero all over the box. The vertex shader and this one may each be off by their roundings.
fn is_negative(form: Form) -> bool {
    let error = (ROUNDINGS + 8.0) * exp2(-22.0) * form.size;
    let greatest = form.terms.w + dot(abs(form.terms.xyz), vec3(1.0)) + error;
    return !is_unknown && is_finite(bitcast<u32>(form.size)) && greatest < 0.0;
}

// The draws.

struct Draw { count: u32, instances: u32, first: u32, base: u32, first_instance: u32 }

fn draw_at(list: u32, index: u32) -> Draw {
    let at = list + 5u * index;
    return Draw(scratch[at], scratch[at + 1u], scratch[at + 2u], scratch[at + 3u], scratch[at + 4u]);
}

fn put(list: u32, index: u32, draw: Draw) {
    let at = list + 5u * index;
    scratch[at] = draw.count;
    scratch[at + 1u] = draw.instances;
    scratch[at + 2u] = draw.first;
    scratch[at + 3u] = draw.base;
    scratch[at + 4u] = draw.first_instance;
}

fn header_of(workgroup: vec3u) -> u32 {
    return (job.first_call + workgroup.y) * HEADER_WORDS;
}

fn draws_of(header: u32) -> u32 {
    return min(scratch[scratch[header + COUNT]], scratch[header + MOST]);
}

fn pieces_at(header: u32) -> u32 {
    return scratch[header + STARTS] + scratch[header + MOST];
}

// The start and the length of one of `parts` even parts.
fn part(whole: u32, parts: u32, index: u32) -> vec2u {
    let rest = whole % parts;
    return vec2(whole / parts * index + min(index, rest), whole / parts + u32(index < rest));
}

var<workgroup> counts: array<u32, INVOCATIONS>;
var<workgroup> weights: array<f32, INVOCATIONS>;

// The sum of the counts of the workgroup's earlier invocations.
fn counted_before(invocation: u32, count: u32) -> u32 {
    counts[invocation] = count;
    workgroupBarrier();
    var before = 0u;
    for (var earlier = 0u; earlier < invocation; earlier++) {
        before += counts[earlier];
    }
    return before;
}

fn weight(draw: Draw) -> f32 {
    return f32(draw.count) * f32(draw.instances);
}

// Either each piece is some whole instances, or each instance is the same number of pieces.
fn count_pieces(draw: Draw, grain: f32) -> u32 {
    if draw.count < 3u || draw.instances == 0u {
        return 0u;
    }
    let allowed = 1u + u32(weight(draw) / grain);
    return select(allowed, allowed - allowed % draw.instances, allowed > draw.instances);
}

// Shares out a call's room among its draws.
@compute @workgroup_size(INVOCATIONS)
fn cut(@builtin(workgroup_id) workgroup: vec3u, @builtin(local_invocation_index) invocation: u32) {
    let header = header_of(workgroup);
    let draws = scratch[header + DRAWS];
    let own = part(draws_of(header), INVOCATIONS, invocation);
    var total = 0.0;
    for (var at = own.x; at < own.x + own.y; at++) {
        total += weight(draw_at(draws, at));
    }
    weights[invocation] = total;
    workgroupBarrier();
    total = 0.0;
    for (var other = 0u; other < INVOCATIONS; other++) {
        total += weights[other];
    }
    // With a hundredth to spare for rounding, the pieces are sure to fit.
    let grain = max(FEWEST_INDICES, 1.01 * total / f32(scratch[header + ROOM] - scratch[header + MOST]));
    let starts = scratch[header + STARTS];
    var count = 0u;
    for (var at = own.x; at < own.x + own.y; at++) {
        scratch[starts + at] = count;
        count += count_pieces(draw_at(draws, at), grain);
    }
    let before = counted_before(invocation, count);
    for (var at = own.x; at < own.x + own.y; at++) {
        scratch[starts + at] += before;
    }
    if invocation == INVOCATIONS - 1u {
        scratch[header + PIECES] = before + count;
    }
}

fn piece_of(header: u32, index: u32) -> Draw {
    let starts = scratch[header + STARTS];
    var found = vec2(0u, draws_of(header));
    var range = vec2(0u, scratch[header + PIECES]);
    while found.y - found.x > 1u {
        let middle = (found.x + found.y) / 2u;
        let start = scratch[starts + middle];
        if start <= index {
            found.x = middle;
            range.x = start;
        } else {
            found.y = middle;
            range.y = start;
        }
    }
    let draw = draw_at(scratch[header + DRAWS], found.x);
    let pieces = range.y - range.x;
    let own = index - range.x;
    if pieces <= draw.instances {
        let instances = part(draw.instances, pieces, own);
        return Draw(draw.count, instances.y, draw.first, draw.base, draw.first_instance + instances.x);
    }
    let slices = pieces / draw.instances;
    let corners = 3u * part(draw.count / 3u, slices, own % slices);
    return Draw(corners.y, 1u, draw.first + corners.x, draw.base, draw.first_instance + own / slices);
}

// Whether some elements from the bound one on are all in the array.
fn has(whole: Array, first: u32, count: u32) -> bool {
    let bound = whole.length - whole.first;
    return first <= bound && count <= bound - first;
}

fn may_be_seen(piece: Draw) -> bool {
    if piece.instances > MOST_INSTANCES || !has(job.indices, piece.first, piece.count) {
        return true;
    }
    let used = bounds(INDICES, 0u, piece.first + vec2(0u, piece.count));
    let vertices = vec2(used.x + piece.base, used.y - used.x + 1u);
    if used.y >= 0x80000000u || !has(job.positions, vertices.x, vertices.y) {
        return true;
    }
    is_unknown = false;
    var point: array<Form, 3>;
    for (var axis = 0u; axis < 3u; axis++) {
        let keys = bounds(POSITIONS, axis, job.positions.first + vertices.x + vec2(0u, vertices.y));
        let low = number(from_key(keys.x));
        let high = number(from_key(keys.y));
        point[axis] = Form(0.5 * (low.terms + high.terms), max(low.size, high.size));
        point[axis].terms[axis] = 0.5 * (high.terms.w - low.terms.w);
    }
    for (var instance = 0u; instance < piece.instances; instance++) {
        // A triangle lies within its corners' hull in clip space, so this holds behind the camera too.
        let clip = project(piece.first_instance + instance, point);
        var is_outside = false;
        for (var axis = 0u; axis < 2u; axis++) {
            let least = product(clip[2], number(job.own[axis]));
            let greatest = product(clip[2], number(job.own[axis + 2u]));
            is_outside |= is_negative(sum(clip[axis], negated(least))) | is_negative(sum(greatest, negated(clip[axis])));
        }
        if !is_outside {
            return true;
        }
    }
    return false;
}

// Writes each piece, with no instances if the device need not draw it.
@compute @workgroup_size(INVOCATIONS)
fn test(
    @builtin(workgroup_id) workgroup: vec3u,
    @builtin(num_workgroups) workgroups: vec3u,
    @builtin(global_invocation_id) id: vec3u,
) {
    let header = header_of(workgroup);
    for (var index = id.x; index < scratch[header + PIECES]; index += workgroups.x * INVOCATIONS) {
        var piece = piece_of(header, index);
        piece.instances *= u32(may_be_seen(piece));
        put(pieces_at(header), index, piece);
    }
}

// Gives the number of draws that are left of some pieces, once each is joined to one that it continues.
// If it `writes`, they go into the list from `start` on.
fn join(header: u32, own: vec2u, start: u32, writes: bool) -> u32 {
    let pieces = pieces_at(header);
    var count = 0u;
    var last: Draw;
    for (var index = own.x; index < own.y; index++) {
        let next = draw_at(pieces, index);
        if next.instances == 0u {
            continue;
        }
        let is_alike = count > 0u && next.base == last.base;
        if is_alike && next.first == last.first && next.count == last.count
            && next.first_instance == last.first_instance + last.instances {
            last.instances += next.instances;
        } else if is_alike && next.instances == 1u && last.instances == 1u && last.count % 3u == 0u
            && next.first_instance == last.first_instance && next.first == last.first + last.count {
            last.count += next.count;
        } else {
            last = next;
            count++;
        }
        if writes {
            put(pieces + 5u * scratch[header + ROOM], start + count - 1u, last);
        }
    }
    return count;
}

// Closes up the pieces that are left, in their order.
@compute @workgroup_size(INVOCATIONS)
fn compact(@builtin(workgroup_id) workgroup: vec3u, @builtin(local_invocation_index) invocation: u32) {
    let header = header_of(workgroup);
    let pieces = scratch[header + PIECES];
    // Only one invocation's pieces can be joined.
    let each = max(16u, (pieces + INVOCATIONS - 1u) / INVOCATIONS);
    let own = min(vec2(invocation, invocation + 1u) * each, vec2(pieces));
    let before = counted_before(invocation, join(header, own, 0u, false));
    let count = join(header, own, before, true);
    if invocation == INVOCATIONS - 1u {
        scratch[header + KEPT] = before + count;
    }
}
