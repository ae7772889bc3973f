// One path for each pixel, added to the film.

struct Object {
    centre: vec3f,
    turn: f32,
    half_size: vec3f,
    is_ball: u32,
    colour: vec3f,
    material: u32,
}

struct Settings {
    turn: f32,
    sample: u32,
}

struct Hit {
    // `FAR` if the ray meets nothing.
    distance: f32,
    object: u32,
}

const GLAZED = 1u;
const METAL = 2u;
const GLASS = 3u;
const FLAME = 4u;
const GROUND = 1u;

const NEAR = 2e-3;
const FAR = 1e3;
const BOUNCES = 5;
const TAU = 6.2831853;
const GLASS_INDEX = 1.5;
// A path that has been scattered finds the flame only by chance, in a mirror or through glass. Dimming it to
// this trades a little light for far less noise.
const BRIGHTEST = vec3f(5.0, 2.6, 0.9);

@group(0) @binding(0) var<storage> objects: array<Object>;
@group(0) @binding(1) var<uniform> settings: Settings;
@group(1) @binding(0) var film: texture_storage_2d<rgba32float, read_write>;

var<private> seed: u32;

fn scrambled(bits: u32) -> u32 {
    let first = (bits ^ (bits >> 16u)) * 0x7feb352du;
    let second = (first ^ (first >> 15u)) * 0x846ca68bu;
    return second ^ (second >> 16u);
}

fn random() -> f32 {
    seed += 0x9e3779b9u;
    return f32(scrambled(seed) >> 8u) / 16777216.0;
}

fn random_direction() -> vec3f {
    let height = 2.0 * random() - 1.0;
    let angle = TAU * random();
    return vec3f(sqrt(1.0 - height * height) * vec2f(cos(angle), sin(angle)), height);
}

fn turned(point: vec3f, angle: f32) -> vec3f {
    return vec3f(point.x * cos(angle) + point.z * sin(angle), point.y, point.z * cos(angle) - point.x * sin(angle));
}

fn normal_at(object: Object, point: vec3f) -> vec3f {
    let local = turned(point - object.centre, -object.turn);
    let gap = abs(local) - object.half_size;
    let face = sign(local) * step(vec3f(max(gap.x, max(gap.y, gap.z))), gap);
    return normalize(turned(select(face, local, object.is_ball != 0u), object.turn));
}

fn sky(direction: vec3f) -> vec3f {
    let glow = pow(1.0 - abs(direction.y), 9.0) * (0.6 - 0.4 * direction.x);
    return mix(vec3f(0.008, 0.022, 0.075), vec3f(0.3, 0.11, 0.1), glow);
}

fn paving(point: vec3f) -> f32 {
    let place = turned(point, 0.5).xz * 1.2;
    let tile = bitcast<vec2u>(vec2i(floor(place)));
    let shade = 0.65 + 0.35 * f32(scrambled(tile.x + scrambled(tile.y)) & 255u) / 255.0;
    return select(shade, 0.2, any(fract(place) < vec2f(0.03)));
}

// What a white matt surface gives back of the flame's light.
fn flame_light(point: vec3f, normal: vec3f) -> vec3f {
    let flame = objects[0];
    let offset = flame.centre + 0.9 * flame.half_size.x * random_direction() - point;
    let direction = normalize(offset);
    let facing = dot(direction, normal);
    if facing <= 0.0 {
        return vec3f();
    }
    let hit = nearest(point, direction);
    let coverage = flame.half_size.x * flame.half_size.x / dot(offset, offset);
    return select(vec3f(), flame.colour * facing * coverage, hit.object == 0u && hit.distance < FAR);
}

fn radiance(eye: vec3f, sight: vec3f) -> vec3f {
    var point = eye;
    var direction = sight;
    var light = vec3f();
    var weight = vec3f(1.0);
    // The last bounce has not sampled the flame already.
    var sees_flame = true;
    var brightest = objects[0].colour;
    for (var bounce = 0; bounce < BOUNCES; bounce++) {
        let hit = nearest(point, direction);
        let object = objects[hit.object];
        if hit.distance >= FAR {
            return light + weight * sky(direction);
        } else if object.material == FLAME {
            return light + select(vec3f(), min(weight * object.colour, brightest), sees_flame);
        }
        point += hit.distance * direction;
        let outward = normal_at(object, point);
        let is_inside = dot(outward, direction) > 0.0;
        let normal = select(outward, -outward, is_inside);
        let bent = refract(direction, normal, select(1.0 / GLASS_INDEX, GLASS_INDEX, is_inside));
        let gloss = 0.04 + 0.96 * pow(1.0 - abs(dot(direction, normal)), 5.0);
        let glances = random() < gloss && (object.material == GLAZED || object.material == GLASS);

        sees_flame = true;
        if object.material == METAL || glances || (object.material == GLASS && all(bent == vec3f())) {
            let roughness = select(select(0.12, 0.01, object.is_ball != 0u), 0.06, hit.object == GROUND);
            direction = normalize(reflect(direction, normal) + roughness * random_direction());
            weight *= select(vec3f(1.0), object.colour, object.material == METAL);
        } else if object.material == GLASS {
            direction = bent;
            weight *= object.colour;
        } else {
            weight *= object.colour * select(1.0, paving(point), hit.object == GROUND);
            light += weight * flame_light(point + NEAR * normal, normal);
            direction = normalize(normal + 0.999 * random_direction());
            sees_flame = false;
            brightest = BRIGHTEST;
        }
        point += NEAR * normal * sign(dot(direction, normal));
    }
    return light;
}

@compute @workgroup_size(8, 8)
fn trace(@builtin(global_invocation_id) id: vec3u) {
    let size = textureDimensions(film);
    if any(id.xy >= size) {
        return;
    }
    seed = scrambled(id.x + scrambled(id.y + scrambled(settings.sample)));
    let place = (vec2f(id.xy) + vec2f(random(), random()) - 0.5 * vec2f(size)) / f32(size.y);
    let eye = turned(vec3f(0.0, 1.5, 5.6), settings.turn);
    let sight = turned(normalize(vec3f(0.7 * place.x, -0.7 * place.y - 0.09, -1.0)), settings.turn);
    textureStore(film, id.xy, textureLoad(film, id.xy) + vec4f(radiance(eye, sight), 1.0));
}
