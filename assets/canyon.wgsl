// The canyon, ray-marched. Its shapes match those in examples/canyon/flight.rs.

struct Frame {
    viewport: vec4f,
    area: vec4f,
    tint: vec4f,
    ship: vec3f,
    roll: f32,
    score: u32,
    flash: f32,
    crashed: f32,
    outline: f32,
}

var<immediate> frame: Frame;

const FAR = 130.0;
const RING_SPACING = 24.0;
const SPIRE_SPACING = 48.0;
const SUN = vec3f(0.28, 0.36, 0.89);

fn centre(z: f32) -> f32 {
    return 7.0 * sin(z * 0.03) + 2.5 * sin(z * 0.071);
}

// A smooth wave of period 1, cheaper than a sine.
fn wave(x: vec3f) -> vec3f {
    let t = abs(fract(x) * 2.0 - 1.0);
    return t * t * (3.0 - 2.0 * t) - 0.5;
}

fn rock(p: vec3f) -> f32 {
    let across = p.x - centre(p.z);
    let broad = wave(vec3f(p.z * 0.083 + across * 0.02, p.z * 0.031, p.y * 0.21 + p.z * 0.011));
    let fine = wave(vec3f(p.z * 0.29 + broad.z * 0.4, p.y * 0.62 + broad.x * 0.3, across * 0.17));
    let relief = broad.x * 1.1 + broad.z * 0.7 + fine.x * 0.3 + fine.y * 0.22;
    let wall = 6.9 + 0.3 * p.y - abs(across) + relief;
    let rim = p.y - 13.0 - broad.y * 6.0 - fine.z;
    let number = floor(p.z / SPIRE_SPACING);
    let foot = vec2f(across - 4.2 * sign(sin(number * 2.1 + 1.0)), p.z - (number + 0.75) * SPIRE_SPACING);
    let spire = length(foot) - 1.6 + 0.1 * p.y + relief * 0.45;
    return min(max(wall, rim), max(spire, p.y - 9.0)) * 0.75;
}

fn march(origin: vec3f, ray: vec3f, limit: f32, steps: i32) -> f32 {
    var t = 0.3;
    for (var i = 0; i < steps; i++) {
        let gap = rock(origin + ray * t);
        t += gap;
        if gap < 0.004 * t || t > limit {
            break;
        }
    }
    return t;
}

fn sky(ray: vec3f) -> vec3f {
    let glow = max(dot(ray, SUN), 0.0);
    let dome = mix(vec3f(1.0, 0.52, 0.26), vec3f(0.08, 0.2, 0.52), smoothstep(-0.05, 0.55, ray.y));
    return dome + vec3f(1.0, 0.6, 0.25) * pow(glow, 24.0) * 0.6 + vec3f(6.0, 5.0, 3.5) * smoothstep(0.9985, 0.9995, glow);
}

fn haze(colour: vec3f, distance: f32) -> vec3f {
    return mix(colour, vec3f(1.0, 0.52, 0.26), smoothstep(8.0, FAR, distance));
}

fn shade_rock(p: vec3f) -> vec3f {
    let e = vec2f(0.06, 0.0);
    let normal = normalize(vec3f(rock(p + e.xyy), rock(p + e.yxy), rock(p + e.yyx)) - rock(p) + 1e-6);
    let strata = wave(vec3f(0.19, 0.83, 2.3) * (p.y + 0.4 * sin(p.z * 0.15)));
    let stone = mix(vec3f(0.42, 0.11, 0.05), vec3f(0.8, 0.42, 0.2), 0.5 + strata.x * 0.6 + strata.y * 0.4) * (1.0 + strata.z * 0.2);
    let open = saturate(rock(p + normal * 1.2) + 0.15);
    let lit = smoothstep(-0.6, 0.8, min(rock(p + SUN * 3.0), rock(p + SUN * 9.0)));
    let sunlight = vec3f(3.0, 2.0, 1.2) * saturate(dot(normal, SUN) + 0.15) * lit;
    let skylight = vec3f(0.3, 0.32, 0.55) * (0.6 + 0.4 * normal.y) * (0.35 + saturate(p.y / 12.0));
    return stone * (sunlight + (skylight + vec3f(0.22, 0.1, 0.05)) * open);
}

// The light of the next few rings that lie nearer than `limit`.
fn rings(origin: vec3f, ray: vec3f, limit: f32) -> vec3f {
    var light = 0.0;
    for (var i = 1.0; i < 5.0; i += 1.0) {
        let number = floor(frame.ship.z / RING_SPACING) + i;
        let z = number * RING_SPACING;
        let middle = vec2f(centre(z) + 2.4 * sin(number * 2.4), 3.2 + 1.2 * sin(number * 1.7));
        let t = (z - origin.z) / max(ray.z, 0.01);
        let off = length((origin + ray * t).xy - middle) - 1.5;
        light += select(0.0, 0.03 / (off * off + 0.008), t > 0.0 && t < limit);
    }
    return vec3f(0.15, 0.9, 1.0) * light;
}

// What a ray sees of rock, sky and rings. `w` is the distance.
fn view(origin: vec3f, ray: vec3f, limit: f32, steps: i32) -> vec4f {
    let t = march(origin, ray, limit, steps);
    var colour = sky(ray);
    if t < limit {
        colour = haze(shade_rock(origin + ray * t), t);
    }
    return vec4f(colour + rings(origin, ray, t), t);
}

fn landscape(eye: vec3f, ray: vec3f) -> vec3f {
    let to_water = select(FAR, min(-eye.y / ray.y, FAR), ray.y < -0.001);
    let direct = view(eye, ray, to_water, 56);
    if direct.w < to_water || to_water >= FAR {
        return direct.rgb;
    }
    let p = eye + ray * to_water;
    let ripples = wave(vec3f(p.x * 0.5 + p.z * 0.23, p.z * 0.61 - p.x * 0.2 + frame.ship.z * 0.1, p.z * 1.3 + p.x * 0.9));
    let bounced = reflect(ray, normalize(vec3f(ripples.x * 0.05, 1.0, ripples.y * 0.05 + ripples.z * 0.02)));
    let mirrored = view(p, bounced, 80.0, 24).rgb;
    let water = mix(vec3f(0.005, 0.06, 0.08), mirrored, 0.15 + 0.7 * pow(1.0 + ray.y, 4.0));
    return haze(water, to_water) + rings(eye, ray, to_water);
}

// A dart: two wings that meet in a ridge. `w` is 1 where the ray hits it.
fn ship(eye: vec3f, ray: vec3f) -> vec4f {
    let turn = mat2x2f(cos(frame.roll), sin(frame.roll), -sin(frame.roll), cos(frame.roll));
    let origin = vec3f(turn * (eye - frame.ship).xy, eye.z - frame.ship.z);
    let along = vec3f(turn * ray.xy, ray.z);
    var seen = vec4f(0.0);
    for (var side = -1.0; side < 2.0; side += 2.0) {
        let normal = normalize(vec3f(0.3 * side, 1.0, -0.05));
        let p = origin - along * dot(origin, normal) / min(dot(along, normal), -0.001);
        let span = p.x * side;
        if span >= 0.0 && span < (1.0 - p.z) * 0.45 && p.z > -0.35 - span * 0.5 {
            let paint = select(vec3f(0.9, 0.9, 0.95), vec3f(0.9, 0.1, 0.05), span > 0.42) * (0.75 + 0.3 * side);
            seen = vec4f(select(paint, vec3f(0.02, 0.1, 0.2), length(vec2f(span * 3.5, p.z - 0.15)) < 0.33), 1.0);
        }
    }
    let exhaust = length(cross(vec3f(0.0, -0.05, -0.45) - origin, along));
    return seen + vec4f(vec3f(0.3, 0.7, 1.0) * (1.0 - frame.crashed) * 0.004 / (exhaust * exhaust + 0.001), 0.0);
}

// Three digits of 3x5 cells, a bit each.
fn score(cell: vec2f) -> f32 {
    var glyphs = array(0x7b6fu, 0x749au, 0x73e7u, 0x79e7u, 0x49edu, 0x79cfu, 0x7bcfu, 0x4927u, 0x7befu, 0x79efu);
    if any(cell < vec2f(0.0)) || cell.x >= 12.0 || cell.y >= 5.0 {
        return 0.0;
    }
    let at = vec2u(cell);
    var places = array(100u, 10u, 1u);
    let glyph = glyphs[frame.score / places[at.x / 4u] % 10u];
    return f32(at.x % 4u < 3u && ((glyph >> (at.y * 3u + at.x % 4u)) & 1u) == 1u);
}

@fragment
fn fragment(@builtin(position) pixel: vec4f) -> @location(0) vec4f {
    let size = frame.viewport.zw - frame.viewport.xy;
    let local = pixel.xy - frame.viewport.xy;
    let screen = (local - 0.5 * size) / size.y * vec2f(1.0, -1.0);
    let eye = frame.ship + vec3f((centre(frame.ship.z - 4.5) - centre(frame.ship.z)) * 0.6, 1.5, -4.5);
    let ahead = normalize(frame.ship + vec3f(0.0, 1.2, 0.0) - eye);
    let right = normalize(cross(vec3f(frame.roll * 0.2, 1.0, 0.0), ahead));
    let ray = normalize(ahead * 0.8 + right * screen.x + cross(ahead, right) * screen.y);

    let craft = ship(eye, ray);
    var colour = landscape(eye, ray) * (1.0 - craft.w) + craft.rgb + vec3f(0.02, 0.2, 0.25) * frame.flash;
    colour = (1.0 - exp(-1.5 * colour)) * (1.0 - 0.3 * min(dot(screen, screen), 2.0));
    colour = mix(colour, vec3f(0.6, 0.04, 0.03) * (colour.r + colour.g), frame.crashed * 0.8);
    colour = mix(colour, vec3f(1.0), score(local / max(size.y / 70.0, 1.0) - 3.0));

    let inset = min(pixel.xy - frame.area.xy, frame.area.zw - pixel.xy);
    return vec4f(mix(colour, frame.tint.rgb, select(frame.tint.a, 1.0, min(inset.x, inset.y) < frame.outline)), 1.0);
}
