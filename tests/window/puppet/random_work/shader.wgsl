@group(0) @binding(0) var source: texture_2d<f32>;
@group(0) @binding(1) var samples: texture_multisampled_2d<f32>;
@group(0) @binding(2) var<storage> words: array<u32>;
@group(0) @binding(3) var clamping: sampler;
@group(0) @binding(4) var repeating: sampler;
@group(0) @binding(5) var<uniform> reach: u32;
@group(1) @binding(0) var stored: texture_storage_2d<rgba8unorm, write>;
@group(1) @binding(1) var<storage, read_write> results: array<atomic<u32>>;
// The same binding, for shaders with no atomics.
@group(1) @binding(1) var<storage, read_write> plain_results: array<u32>;

struct Varying {
    @builtin(position) at: vec4f,
    @location(0) @interpolate(flat) seed: u32,
}

fn mixed(a: u32, b: u32) -> u32 {
    let hash = (a ^ (b * 2654435761u)) * 2246822519u;
    return hash ^ (hash >> 15u);
}

fn colour(input: u32, at: vec2u, seed: u32) -> vec4f {
    return unpack4x8unorm(mixed(mixed(input, at.x + 64u * at.y), seed));
}

fn far_from(at: vec2u, seed: u32) -> u32 {
    let other = (at + vec2u(seed, seed / 8u)) % textureDimensions(source);
    return pack4x8unorm(textureLoad(source, other, 0));
}

// A triangle that covers much of the viewport, at a depth of its own.
fn triangle(corner: u32, seed: u32) -> Varying {
    let noise = unpack4x8unorm(mixed(corner, seed));
    let place = vec2f(vec2u(corner & 1u, corner >> 1u)) * 3.0 - 1.5 + noise.xy;
    return Varying(vec4f(place, f32(seed) / 256.0, 1.0), seed);
}

@vertex
fn level(@builtin(vertex_index) corner: u32, @builtin(instance_index) seed: u32) -> Varying {
    return triangle(corner, seed);
}

@vertex
fn sloping(@builtin(vertex_index) corner: u32, @builtin(instance_index) seed: u32) -> Varying {
    var out = triangle(corner, seed);
    out.at.z = 0.3 + 0.31 * f32(corner);
    return out;
}

@vertex
fn storing(@builtin(vertex_index) corner: u32, @builtin(instance_index) seed: u32) -> Varying {
    plain_results[3u * seed + corner] = mixed(corner, seed);
    return triangle(corner, seed);
}

@fragment
fn plain(in: Varying) -> @location(0) vec4f {
    return colour(0u, vec2u(in.at.xy), in.seed);
}

@fragment
fn own_pixel(in: Varying) -> @location(0) vec4f {
    return colour(pack4x8unorm(textureLoad(source, vec2u(in.at.xy), 0)), vec2u(in.at.xy), in.seed);
}

@fragment
fn far_pixel(in: Varying) -> @location(0) vec4f {
    return colour(far_from(vec2u(in.at.xy), in.seed), vec2u(in.at.xy), in.seed);
}

@fragment
fn far_sample(in: Varying) -> @location(0) vec4f {
    let other = (vec2u(in.at.yx) + in.seed) % textureDimensions(samples);
    return colour(pack4x8unorm(textureLoad(samples, other, i32(in.seed % 4u))), other, in.seed);
}

@fragment
fn word(in: Varying) -> @location(0) vec4f {
    let at = vec2u(in.at.xy);
    return colour(words[(at.y * 64u + at.x) % arrayLength(&words)], at, in.seed);
}

@fragment
fn slope(in: Varying) -> @location(0) vec4f {
    let texel = textureLoad(source, vec2u(in.at.xy), 0);
    return colour(pack4x8unorm(abs(dpdxFine(texel)) + abs(dpdyFine(texel))), vec2u(in.at.xy), in.seed);
}

// In these three, fragments that store to one place store the same or add, so their order cannot show.
@fragment
fn flag(in: Varying) -> @location(0) vec4f {
    let at = vec2u(in.at.xy);
    plain_results[at.y] = at.y + 1u;
    return colour(far_from(at, in.seed), at, in.seed);
}

@fragment
fn count(in: Varying) -> @location(0) vec4f {
    let at = vec2u(in.at.xy);
    atomicAdd(&results[at.x], words[at.y] + in.seed);
    return colour(0u, at, in.seed);
}

@fragment
fn mark(in: Varying) -> @location(0) vec4f {
    let at = vec2u(in.at.xy);
    let far = at.yx % textureDimensions(stored);
    textureStore(stored, far, colour(words[far.x], far, 0u));
    return colour(0u, at, in.seed);
}

@compute @workgroup_size(4, 4)
fn grow_words(@builtin(global_invocation_id) at: vec3u) {
    plain_results[at.y * 64u + at.x] += at.x + 1u;
}

@compute @workgroup_size(4, 4)
fn store_texels(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < textureDimensions(stored)) {
        textureStore(stored, at.xy, colour(far_from(at.xy, 5u), at.xy, words[at.x]));
    }
}

@compute @workgroup_size(4, 4)
fn store_words(@builtin(global_invocation_id) at: vec3u) {
    plain_results[at.y * 64u + at.x] = mixed(far_from(at.xy, 0u), words[at.x]);
}

// Sums, so that their order cannot show.
@compute @workgroup_size(4, 4)
fn add_words(@builtin(global_invocation_id) at: vec3u) {
    atomicAdd(&results[at.x], far_from(at.xy, 3u));
}

// The rest are costly enough to divide. Their dispatches are larger than any texture or buffer.
fn slowly(input: u32, at: vec2u) -> u32 {
    var hash = input;
    for (var round = 0u; round < 2u + at.x % 2u; round++) {
        hash = mixed(hash, at.x + 64u * at.y);
    }
    return hash;
}

const ROWS = vec2u(61u, 24u);

@compute @workgroup_size(4, 2)
fn own_texel(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < textureDimensions(stored)) {
        let input = pack4x8unorm(textureLoad(source, at.xy, 0));
        textureStore(stored, at.xy, unpack4x8unorm(slowly(input, at.xy)));
    }
}

@compute @workgroup_size(4, 2)
fn some_own_texels(@builtin(global_invocation_id) at: vec3u, @builtin(num_workgroups) count: vec3u) {
    let hash = slowly(far_from(at.xy, count.x + count.y), at.xy);
    if all(at.xy < textureDimensions(stored)) && hash % 3u == 0u {
        textureStore(stored, at.xy, unpack4x8unorm(hash));
    }
}

@compute @workgroup_size(4, 2)
fn own_word_and_texel(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_id) local: vec3u) {
    let at = group.xy * vec2u(4u, 2u) + local.xy;
    if at.x >= ROWS.x || at.y >= ROWS.y {
        return;
    }
    let index = at.y * ROWS.x + at.x;
    plain_results[index] = slowly(plain_results[index] + words[index] + group.y, at);
    if all(at < textureDimensions(stored)) {
        textureStore(stored, at, unpack4x8unorm(plain_results[index]));
    }
}

@compute @workgroup_size(4, 2)
fn own_word_afresh(@builtin(global_invocation_id) at: vec3u) {
    let size = textureDimensions(source);
    if all(at.xy < size) {
        plain_results[at.y * size.x + at.x] = slowly(words[at.x], at.xy);
    }
}

@compute @workgroup_size(32)
fn own_pair_in_a_row(@builtin(global_invocation_id) at: vec3u) {
    if at.x < 700u {
        plain_results[2u * at.x + 1u] += slowly(plain_results[2u * at.x] + words[2u * at.x], at.xy);
    }
}

// Only the GPU knows how many are alive.
@compute @workgroup_size(32)
fn own_live_word(@builtin(global_invocation_id) at: vec3u) {
    if at.x < arrayLength(&plain_results) - words[0] % 900u {
        plain_results[at.x] += slowly(words[at.x], at.xy);
    }
}

// These two must not be divided. Each still stores to a place once.
@compute @workgroup_size(4, 2)
fn neighbours_texel(@builtin(global_invocation_id) at: vec3u) {
    let size = textureDimensions(stored);
    if all(at.xy < size) {
        textureStore(stored, (at.xy + 3u) % size, unpack4x8unorm(slowly(words[at.y], at.xy)));
    }
}

@compute @workgroup_size(4, 2)
fn chosen_word(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < ROWS) {
        plain_results[(at.y * ROWS.x + at.x + words[0] % 999u) % 1500u] += slowly(0u, at.xy);
    }
}

// All the invocations of a column race for its cell. Whichever wins, there is one winner.
@compute @workgroup_size(4, 2)
fn claim(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < ROWS) {
        plain_results[at.x] = at.y;
    }
}

@compute @workgroup_size(4, 2)
fn ask_who_won(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < ROWS) {
        plain_results[at.y * ROWS.x + at.x] = u32(slowly(words[at.x], at.xy) == slowly(at.y, at.xy));
    }
}

@compute @workgroup_size(4, 2)
fn count_winners(@builtin(global_invocation_id) at: vec3u) {
    if at.x < ROWS.x && at.y == 0u {
        var winners = 0u;
        for (var row = 0u; row < ROWS.y; row++) {
            winners += words[row * ROWS.x + at.x];
        }
        plain_results[at.x] = winners;
    }
}

// The rest read near their own place, or seem to.
struct Covered {
    @builtin(position) at: vec4f,
    @location(0) @interpolate(flat) seed: u32,
    @location(1) uv: vec2f,
}

@vertex
fn covering(@builtin(vertex_index) index: u32, @builtin(instance_index) seed: u32) -> Covered {
    let corner = array(vec2f(), vec2f(2.0, 0.0), vec2f(0.0, 2.0))[index % 3u];
    return Covered(vec4f(2.0 * corner - 1.0, 0.0, 1.0), seed, select(corner, 1.0 - corner, index < 3u));
}

fn clamped(at: vec2i) -> u32 {
    return pack4x8unorm(textureLoad(source, clamp(at, vec2(0), vec2i(textureDimensions(source)) - 1), 0));
}

fn around(at: vec2i) -> u32 {
    var hash = clamped(at + vec2(0, i32(reach)));
    for (var step = -2; step < 2; step++) {
        hash = mixed(hash, clamped(at + step));
    }
    return hash;
}

// The counter seems to keep from 0 to 2, but the data sets it back.
fn by_data(at: vec2i) -> u32 {
    var hash = 0u;
    var is_first = true;
    for (var step = 0; step < 3; step++) {
        hash = mixed(hash, clamped(at + vec2(0, step)));
        if is_first { step -= i32(words[at.x] % 16u); }
        is_first = false;
    }
    return hash;
}

fn words_around(at: vec2u) -> u32 {
    let above = (at.y + ROWS.y - 1u) % ROWS.y;
    return mixed(words[above * ROWS.x + at.x], words[min((at.y + 2u) * ROWS.x + at.x + 1u, arrayLength(&words) - 1u)]);
}

@fragment
fn near_pixels(in: Covered) -> @location(0) vec4f {
    return colour(around(vec2i(in.at.xy)), vec2u(in.at.xy), in.seed);
}

@fragment
fn near_words(in: Covered) -> @location(0) vec4f {
    return colour(words_around(vec2u(in.at.xy)), vec2u(in.at.xy), in.seed);
}

@fragment
fn near_samples(in: Covered) -> @location(0) vec4f {
    return colour(pack4x8unorm(textureSample(source, clamping, in.uv + 0.013, vec2(1, -3))), vec2u(in.at.xy), in.seed);
}

@fragment
fn wrapped_samples(in: Covered) -> @location(0) vec4f {
    return colour(pack4x8unorm(textureSample(source, repeating, in.uv + 0.213)), vec2u(in.at.xy), in.seed);
}

@fragment
fn pixels_by_data(in: Covered) -> @location(0) vec4f {
    return colour(by_data(vec2i(in.at.xy)), vec2u(in.at.xy), in.seed);
}

fn store_own(at: vec2u, input: u32) {
    if all(at < textureDimensions(stored)) {
        textureStore(stored, at, unpack4x8unorm(slowly(input, at)));
    }
}

@compute @workgroup_size(4, 2)
fn from_near_texels(@builtin(global_invocation_id) at: vec3u) {
    store_own(at.xy, around(vec2i(at.xy)));
}

@compute @workgroup_size(4, 2)
fn from_wrapped_texels(@builtin(global_invocation_id) at: vec3u) {
    store_own(at.xy, far_from(at.xy, 8u * reach + 169u));
}

@compute @workgroup_size(4, 2)
fn from_texels_by_data(@builtin(global_invocation_id) at: vec3u) {
    store_own(at.xy, by_data(vec2i(at.xy)));
}

@compute @workgroup_size(4, 2)
fn from_near_words(@builtin(global_invocation_id) at: vec3u) {
    if all(at.xy < ROWS) {
        plain_results[at.y * ROWS.x + at.x] = slowly(words_around(at.xy), at.xy);
    }
}

@compute @workgroup_size(1)
fn choose_reach() {
    atomicStore(&results[0], (atomicLoad(&results[0]) + words[0] + 5u) % 12u);
}

// The buffers as a volume.
const CELLS = vec3u(11u, 7u, 19u);

fn cell(at: vec3u) -> u32 {
    return (at.z * CELLS.y + at.y) * CELLS.x + at.x;
}

@compute @workgroup_size(4, 2, 2)
fn own_cell(@builtin(global_invocation_id) at: vec3u, @builtin(num_workgroups) count: vec3u) {
    if all(at < CELLS) {
        plain_results[cell(at)] += slowly(words[cell(at)] + count.z, at.xz);
    }
}

@compute @workgroup_size(4, 2, 2)
fn from_near_cells(@builtin(global_invocation_id) at: vec3u) {
    if all(at < CELLS) {
        let around = mixed(words[cell((at + CELLS - 1u) % CELLS)], words[cell(min(at + reach % 4u, CELLS - 1u))]);
        plain_results[cell(at)] = slowly(around + clamped(vec2i(at.xz)), at.xz);
    }
}

// It only seems to have layers. Their rows are interleaved, though each cell is still stored to once.
@compute @workgroup_size(4, 2, 2)
fn cells_of_overlapping_layers(@builtin(global_invocation_id) at: vec3u) {
    if all(at < CELLS) {
        plain_results[(at.y * CELLS.z + at.z) * CELLS.x + at.x] += slowly(words[at.z], at.xy);
    }
}

@compute @workgroup_size(4, 2, 2)
fn own_cell_and_texel(@builtin(global_invocation_id) at: vec3u) {
    if all(at < CELLS) {
        plain_results[cell(at)] += slowly(words[at.z], at.xy);
    }
    if at.z == 0u {
        store_own(at.xy, words[at.y]);
    }
}
