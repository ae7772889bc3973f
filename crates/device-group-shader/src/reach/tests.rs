//! Shaders in WGSL, and the rows that some of their invocations are found to read.

use fastrand::Rng;

use super::*;
use crate::{ShaderUse, access::Input, compile};

const SIZE: UVec2 = UVec2::new(64, 100);
const ALL: &[(u64, u64)] = &[(0, 100)];
const PRELUDE: &str = "
    struct Settings { radius: i32, step: f32, unknown: i32, lift: mat4x4f }
    @group(0) @binding(0) var image: texture_2d<f32>;
    @group(0) @binding(1) var<storage> cells: array<f32>;
    @group(0) @binding(2) var<uniform> settings: Settings;
    @group(0) @binding(3) var<storage> data: array<i32>;
    @group(1) @binding(0) var clamping: sampler;
    @group(1) @binding(1) var repeating: sampler;
    @group(1) @binding(2) var mirroring: sampler;
    fn row(y: i32) -> vec4f { return textureLoad(image, vec2(0, y), 0); }
";

fn input(input: Input) -> Option<u32> {
    match input {
        Input::ImageSize(_, axis) => Some(SIZE[axis]),
        Input::BufferSize(_) => Some(4 * SIZE.x * SIZE.y),
        Input::Word(_, 0) => Some(3),
        Input::Word(_, 4) => Some(0.02_f32.to_bits()),
        Input::Word(_, at @ 16..80) => {
            let lift = glam::Mat4::from_translation(0.5 * glam::Vec3::Y);
            Some(lift.to_cols_array()[at as usize / 4 - 4].to_bits())
        }
        _ => None,
    }
}

fn rows_of(usage: &ShaderUse, invocations: &Invocations) -> Vec<(u64, u64)> {
    let samplers = |slot: BindingSlot| {
        [Addressing::Clamps, Addressing::Repeats, Addressing::Unknown][slot.1 as usize]
    };
    let [_, rows] =
        usage.pattern.as_ref().unwrap().texels((0, 0), SIZE, invocations, &input, &samplers);
    rows.into_iter().map(|it| (it.start, it.end)).collect()
}

fn kernel(body: &str, is_checked: bool) -> ShaderUse {
    let source = format!(
        "{PRELUDE} @compute @workgroup_size(8, 10) fn main(@builtin(global_invocation_id) id: vec3u) {{
            let y = i32(id.y); let height = i32(textureDimensions(image).y); var sum = vec4f(); {body}
        }}"
    );
    ShaderUse::of(&compile(&source, is_checked))
}

fn workgroups(rows: Range<u32>) -> Invocations<'static> {
    Invocations::Global(UVec3::new(0, rows.start, 0)..UVec3::new(64, rows.end, 1))
}

#[test]
fn a_part_of_a_workgroup_reaches_only_its_own_halo() {
    let usage = kernel("sum = row(y - 1) + row(y + 1);", false);
    for (first, end) in [(13, 14), (13, 17), (13, 20), (17, 23), (20, 23), (13, 47)] {
        let rows = rows_of(&usage, &workgroups(first..end));
        assert_eq!([rows[0].0, rows[rows.len() - 1].1], [first - 1, end + 1].map(u64::from));
    }
}

/// A shader may have written it, on another device.
#[test]
fn a_uniform_buffer_is_needed_whole() {
    let bindings = kernel("row(y + settings.radius);", false).bindings;
    assert_eq!([0, 2].map(|it| bindings[&(0, it)].bounded_by.is_some()), [true, false]);
}

#[test]
fn offsets_loops_and_tables_give_a_halo() {
    for (body, rows) in [
        ("row(y - 1); row(y + 2);", (39, 52)),
        ("row(y + settings.radius); row(y);", (40, 53)),
        ("for (var i = -2; i <= 2; i++) { row(y + i); }", (38, 52)),
        ("for (var i = 4; i > 0; i -= 2) { row(y + i); }", (41, 54)),
        ("for (var i = -settings.radius; i < settings.radius; i++) { row(y + 2 * i); }", (34, 54)),
        ("for (var i = 0u; i < 9u; i++) { row(y + i32(i / 3u) - 1); }", (39, 51)),
        ("for (var i = 0; i < 3; i++) { for (var j = 0; j <= i; j++) { row(y - j); } }", (38, 50)),
        ("var i = 0; loop { if i >= 3 { break; } row(y + i); i++; }", (40, 52)),
        ("for (var i = -1.0; i <= 1.0; i += 1.0) { row(i32(f32(y) + 0.5 + i)); }", (39, 51)),
        ("let steps = array(-3, 0, 5); row(y + steps[data[0]]);", (37, 55)),
        ("row(y + clamp(data[0], -2, 2));", (38, 52)),
        ("row(y + (data[0] & 3));", (40, 53)),
        ("row(y / 2); row(y >> 1u);", (20, 25)),
        ("row(height - 1 - y);", (50, 60)),
        ("var at = y; if data[0] > 0 { at += 3; } row(at);", (40, 53)),
    ] {
        for is_checked in [false, true] {
            assert_eq!(rows_of(&kernel(body, is_checked), &workgroups(40..50)), [rows], "{body}");
        }
    }
}

#[test]
fn an_edge_clamps_or_wraps_as_the_shader_says() {
    for (body, is_checked, rows) in [
        ("row(clamp(y - 2, 0, height - 1));", true, &[(0, 8)][..]),
        ("row((y + height - 2) % height);", false, &[(0, 8), (98, 100)]),
        ("row(select(y - 1, height - 1, y == 0));", false, &[(0, 9), (99, 100)]),
        ("row((y - 1) & 63);", false, &[(0, 9), (63, 64)]),
        ("row(abs(y - 20));", false, &[(11, 21)]),
        ("row(y - 1);", false, &[(0, 9)]),
        // naga's own check takes a negative row for a large one.
        ("row(y - 1);", true, &[(0, 9), (99, 100)]),
        // Vulkan leaves the remainder of a negative number undefined.
        ("row((y - 1) % height);", false, ALL),
    ] {
        assert_eq!(rows_of(&kernel(body, is_checked), &workgroups(0..10)), rows, "{body}");
    }
}

#[test]
fn what_only_looks_bounded_is_not() {
    for body in [
        "row(y + data[0]);",
        "row(y + settings.unknown);",
        "for (var i = -2; i < data[0]; i++) { row(y + i); row(y - i); }",
        "for (var i = 0; i < 3; i--) { row(y + i); row(y - i); }",
        "for (var i = 0; i < 3; i++) { row(y + i); row(y - i); i += data[0]; }",
        "for (var i = 0; i < 3; i++) { i *= data[0]; row(y + i); }",
        "var at = 0; for (var i = 0; i < 99; i++) { at++; row(y + at); row(y - at); }",
        "var i = 0; while i < 3 || data[0] > 0 { row(y + i); row(y - i); i++; }",
        "row(y * 1073741824 * data[0]);",
        "row(y + i32(clamp(cells[0], -1.0, 1.0)));",
        "row(bitcast<i32>(f32(y)) & 127);",
        "var table = array(1, 2); table[data[0]] = 77; row(y + table[0]);",
    ] {
        assert_eq!(rows_of(&kernel(body, false), &workgroups(40..50)), ALL, "{body}");
    }
}

#[test]
fn a_buffer_is_read_by_its_rows() {
    for body in [
        "sum.x = cells[(id.y - 1u) * 64u + id.x] + cells[(id.y + 1u) * 64u + id.x];",
        "let at = id.y * 64u + id.x; sum.x = cells[at - 64u] + cells[min(at + 64u, arrayLength(&cells) - 1u)];",
    ] {
        let bytes =
            kernel(body, true).pattern.unwrap().bytes((0, 1), 25_600, &workgroups(40..50), &input);
        assert_eq!(
            Vec::from_iter(bytes.iter().map(|it| (it.start, it.end))),
            [(39 * 256, 51 * 256)],
            "{body}"
        );
    }
}

fn fragment_rows(vertex: &str, body: &str, rows: Range<u32>) -> Vec<(u64, u64)> {
    let source = |shader: String| {
        let source = format!(
            "{PRELUDE} struct Out {{ @builtin(position) at: vec4f, @location(0) uv: vec2f }} {shader}"
        );
        ShaderUse::of(&compile(&source, false))
    };
    let vertex = source(format!(
        "@vertex fn main(@builtin(vertex_index) i: u32, @location(4) given: vec4f) -> Out {{
            var uv = vec2f(vec2u(i >> 1u, i & 1u)) * 2.0; var at = vec4f(uv * vec2f(2.0, -2.0) + vec2f(-1.0, 1.0), 0.0, 1.0);
            {vertex} return Out(at, uv);
        }}"
    ));
    // `compile` has naga turn y over, where wgpu would turn the viewport.
    let vertices = [0, 1, 2].map(|index| {
        let attribute = |(at, it): (u32, f32)| (Coordinate::Attribute(4, at), it.to_bits());
        Vertex { index, attributes: [(0, 0.5), (1, 0.25), (2, f32::NAN)].map(attribute).into() }
    });
    let run = |it: &_| Varyings::of(it, &vertices, [0.0, 0.0, 64.0, 100.0], &input);
    let varyings = &vertex.vertices.as_deref().map(run).unwrap_or_default();
    let fragment =
        source(format!("@fragment fn main(in: Out) -> @location(0) vec4f {{ return {body}; }}"));
    let pixels = UVec2::new(0, rows.start)..UVec2::new(64, rows.end);
    rows_of(&fragment, &Invocations::Fragments { pixels, is_multisampled: false, varyings })
}

#[test]
fn a_sample_is_bounded_by_its_coordinate_and_its_sampler() {
    let plain = "textureSample(image, clamping, in.uv)";
    for (vertex, body, rows) in [
        ("", "textureSample(image, clamping, in.at.xy / vec2f(64.0, 100.0))", &[(0, 11)][..]),
        ("", plain, &[(0, 12)]),
        ("", "textureSample(image, clamping, in.uv + settings.step * 2.0)", &[(2, 16)]),
        ("", "textureSampleLevel(image, clamping, in.uv, 0.0, vec2(0, 7))", &[(5, 19)]),
        ("", "textureGather(0, image, clamping, 1.0 - in.uv)", &[(88, 100)]),
        ("", "textureSample(image, repeating, in.uv)", &[(0, 12), (98, 100)]),
        ("", "textureSample(image, mirroring, in.uv)", ALL),
        ("", "textureSample(image, clamping, in.uv.yx)", ALL),
        ("", "textureSample(image, clamping, in.uv + row(0).xy)", ALL),
        ("uv.y = uv.y * 0.5 + 0.5;", plain, &[(49, 56)]),
        ("uv = array(vec2f(), vec2f(0.0, 2.0), vec2f(2.0, 0.0))[i];", plain, &[(0, 12)]),
        ("at.w = 1.0 + f32(i);", plain, ALL),
        ("at *= 3.0;", plain, &[(0, 12)]),
        ("uv.y = uv.y * given.x + given.y;", plain, &[(24, 31)]),
        ("uv.y += given.z;", plain, ALL),
        ("uv.y += given.w;", plain, ALL),
        ("at = settings.lift * at;", plain, &[(23, 37)]),
        ("at = at * transpose(settings.lift * settings.lift);", plain, &[(48, 62)]),
        ("at.y += settings.lift[3].y;", plain, &[(23, 37)]),
        // That gives it a perspective.
        ("at = at * settings.lift;", plain, ALL),
        ("at.y += cells[i];", plain, ALL),
        ("uv.y += f32(settings.unknown);", plain, ALL),
    ] {
        assert_eq!(fragment_rows(vertex, body, 0..10), rows, "{vertex} {body}");
    }
}

type Function = Box<dyn Fn(i32, i32) -> i32>;

/// A random integer function of a row `y` and a loop's counter `i`, in WGSL and in Rust.
fn random_function(random: &mut Rng, depth: u32) -> (String, Function) {
    if depth == 0 {
        let (small, large) = (random.i32(-9..40), random.i32(..) | 1);
        // A constant goes through a variable, or naga would refuse its overflows.
        return match random.u8(..8) {
            0..3 => ("y".into(), Box::new(|y, _| y)),
            3..5 => ("i".into(), Box::new(|_, i| i)),
            5..7 => (format!("(zero + {small})"), Box::new(move |_, _| small)),
            _ => (format!("(zero + {large})"), Box::new(move |_, _| large)),
        };
    }
    let operators: [(&str, fn(i32, i32) -> i32); 14] = [
        ("(A + B)", i32::wrapping_add),
        ("(A - B)", i32::wrapping_sub),
        ("(A * B)", i32::wrapping_mul),
        ("(A / B)", |a, b| a.checked_div(b).unwrap_or(a)),
        ("(A % B)", |a, b| a.checked_rem(b).unwrap_or(0)),
        ("i32(u32(A) % u32(B))", |a, b| (a as u32).checked_rem(b as u32).unwrap_or(0) as i32),
        ("min(A, B)", i32::min),
        ("max(A, B)", i32::max),
        ("i32(min(u32(A), u32(B)))", |a, b| (a as u32).min(b as u32) as i32),
        ("(A & B)", |a, b| a & b),
        ("(abs(A) >> u32(B & 3))", |a, b| a.wrapping_abs() >> (b & 3)),
        ("i32(u32(A) >> u32(B & 31))", |a, b| (a as u32 >> (b & 31)) as i32),
        ("select(A, y, y < (B))", |_, _| 0),
        ("i32(floor(f32(A) * 0.37 + f32(B)))", |a, b| (a as f32 * 0.37 + b as f32).floor() as i32),
    ];
    let (text, apply) = operators[random.usize(..operators.len())];
    let [(a, first), (b, second)] = [(); 2].map(|()| {
        let depth = random.u32(..depth);
        random_function(random, depth)
    });
    let function = move |y, i| match (first(y, i), second(y, i)) {
        (a, b) if text.starts_with("select") => {
            if y < b {
                y
            } else {
                a
            }
        }
        (a, b) => apply(a, b),
    };
    (text.replace('A', &a).replace('B', &b), Box::new(function))
}

#[test]
fn every_row_that_a_random_function_gives_is_within_its_bounds() {
    let (random, mut narrow) = (&mut Rng::with_seed(31), 0);
    for _ in 0..600 {
        let ((text, function), first) = (random_function(random, 4), 10 * random.u32(..10));
        let (start, end, step) = (random.i32(-5..5), random.i32(0..9), random.i32(1..4));
        let body = format!(
            "var zero = 0; for (var i = {start}; i < {end}; i += {step}) {{ row({text}); }}"
        );
        let rows = rows_of(&kernel(&body, false), &workgroups(first..first + 10));
        narrow += u32::from(rows.iter().map(|it| it.1 - it.0).sum::<u64>() < 50);
        for (y, i) in (first..first + 10)
            .flat_map(|y| (start..end).step_by(step as usize).map(move |i| (y, i)))
        {
            let row = function(y as i32, i) as u64;
            assert!(
                row >= 100 || rows.iter().any(|it| (it.0..it.1).contains(&row)),
                "{body}: {y} {i} {rows:?}"
            );
        }
    }
    assert!(narrow > 300, "{narrow}");
}
