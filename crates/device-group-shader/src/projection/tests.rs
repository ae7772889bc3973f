use std::sync::Arc;

use super::Projection;
use crate::{ShaderUse, compile};

fn projection(body: &str, is_checked: bool) -> Option<Arc<Projection>> {
    let source = format!(
        "struct View {{ time: f32, clip_from_world: mat4x4f }}
        struct Mesh {{ tag: u32, world_from_local: mat3x4f }}
        @group(0) @binding(0) var<uniform> view: View;
        @group(2) @binding(1) var<storage> meshes: array<Mesh>;
        struct Out {{ @builtin(position) at: vec4f, @location(0) normal: vec3f }}
        fn place(instance: u32, point: vec3f) -> vec4f {{
            let rows = meshes[instance].world_from_local;
            let square = transpose(mat4x4f(rows[0], rows[1], rows[2], vec4f(0.0, 0.0, 0.0, 1.0)));
            return view.clip_from_world * vec4f((square * vec4f(point, 1.0)).xyz, 1.0);
        }}
        fn either(a: vec3f) -> vec3f {{ if a.x > 0.0 {{ return a; }} return a + 1.0; }}
        fn lift(it: ptr<function, Out>) {{ (*it).at.y += 1.0; }}
        fn lift_some(it: ptr<function, Out>) {{ if view.time > 0.0 {{ return; }} (*it).at.y += 1.0; }}
        @vertex fn main(
            @builtin(instance_index) instance: u32, @builtin(vertex_index) vertex: u32,
            @location(3) point: vec3f, @location(1) normal: vec3f,
        ) -> Out {{
            var out: Out;
            out.at = place(instance, point);
            {body}
            return out;
        }}"
    );
    ShaderUse::of(&compile(&source, is_checked)).projection
}

#[test]
fn a_position_must_be_affine_in_one_attribute() {
    for (body, is_proved) in [
        ("", true),
        ("out.normal = either(normal); out.at.z = min(out.at.z, 1.0);", true),
        ("for (var at = 0u; at < vertex; at++) { out.normal += normal; }", true),
        ("lift(&out); out.at.x -= 2.0 * view.time * out.at.w;", true),
        ("out.at = place(meshes[instance].tag + 1u, -point.zxy);", true),
        ("out.at = vec4f(point, 1.0) * (view.clip_from_world * view.clip_from_world);", true),
        ("out.at = place(instance, point + normal);", false),
        ("out.at = place(instance, point * point.y);", false),
        ("out.at = place(vertex, point);", false),
        ("out.at = place(u32(point.x), point);", false),
        ("out.at = place(instance, either(point));", false),
        ("out.at.y += sin(point.x);", false),
        ("out.at /= out.at.w;", false),
        ("out.at[instance] = 0.0;", false),
        ("if view.time > 1.0 { out.at.x = 0.0; }", false),
        ("if view.time > 1.0 { lift(&out); }", false),
        ("if view.time > 1.0 { return out; } out.at.x += 1.0;", false),
        ("lift_some(&out);", false),
        ("loop { out.at.x += 1.0; if out.at.x > 9.0 { break; } }", false),
        ("var by = 0.0; while by < 3.0 { by += 1.0; } out.at.x += by;", false),
        ("switch vertex { case 1u: { out.at.w = 1.0; } default: {} }", false),
    ] {
        for is_checked in [false, true] {
            assert_eq!(projection(body, is_checked).is_some(), is_proved, "{body}");
        }
    }
}

#[test]
fn other_outputs_leave_no_trace() {
    let plain = projection("", false).unwrap();
    assert_eq!((plain.location, &plain.buffers[..]), (3, &[(2, 1), (0, 0)][..]));
    assert_eq!(projection("out.normal = normal * view.time;", false), Some(plain));
}
