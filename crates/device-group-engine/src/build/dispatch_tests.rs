//! Compute shaders, from their WGSL to the devices that run them, with no Vulkan device.

use std::sync::Arc;

use ash::vk::{self, DescriptorType as Type, Handle};
use device_group_graph::{Access, Affinity, Footprint, FramePlan, Op, Regions};
use device_group_plan::{DeviceMask, layout::Cell, rect::URect};
use device_group_shader::ShaderUse;
use glam::{UVec2, UVec3};

use super::{Obstacle, partition::ElementUse, tests};
use crate::{
    command::{Command, Dispatch, Label, State},
    hints::{Hints, Margin, Role},
    track::{BufferState, Change, Descriptor, DescriptorInfo, ImageState, Resources},
};

/// No multiple of a workgroup's size.
const SIZE: UVec2 = UVec2::new(75, 100);
const BOTH: DeviceMask = DeviceMask(0b11);
const PRELUDE: &str = "
    struct Settings { scale: vec2f, width: u32, size: vec2f }
    @group(0) @binding(0) var picture: texture_storage_2d<rgba32float, read_write>;
    @group(0) @binding(1) var<storage, read_write> sums: array<u32>;
    @group(0) @binding(2) var<uniform> settings: Settings;
    @group(0) @binding(3) var<storage> data: array<u32>;
    @group(0) @binding(4) var<storage, read_write> counts: array<atomic<u32>>;
    @group(0) @binding(5) var<uniform> unknown: Settings;
    fn work(seed: u32) -> u32 { var it = seed; for (var i = 0; i < 9; i++) { it = it * it + 1u; } return it; }
";
const GUARD: &str = "let size = textureDimensions(picture); if any(id.xy >= size) { return; }";

/// What became of a dispatch.
#[derive(Debug, PartialEq)]
struct Outcome {
    obstacle: Option<Obstacle>,
    runs_once: bool,
    /// The first and last row of each device, or if there is one row its columns.
    rows: Vec<(u32, u32)>,
    keeps_texels: bool,
    elements: Option<ElementUse>,
}

fn compile(body: &str, is_checked: bool) -> Vec<u32> {
    let (helpers, body) = body.rsplit_once("MAIN").unwrap_or(("", body));
    let source = format!(
        "{PRELUDE} {helpers} @compute @workgroup_size(8, 8) fn main(
            @builtin(global_invocation_id) id: vec3u,
            @builtin(workgroup_id) group: vec3u,
            @builtin(local_invocation_id) local: vec3u,
        ) {{ let value = work(id.x); let colour = vec4f(f32(value)); {} }}",
        body.replace("GUARD", GUARD)
    );
    device_group_shader::compile(&source, is_checked)
}

fn objects(code: &[u32]) -> Resources {
    let (mut resources, one) = (Resources::default(), 1);
    let info = vk::ImageCreateInfo::default()
        .extent(vk::Extent3D { width: SIZE.x, height: SIZE.y, depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1);
    let range = vk::ImageSubresourceRange::default().level_count(1).layer_count(1);
    let image =
        DescriptorInfo::Image(vk::DescriptorImageInfo::default().image_view(Handle::from_raw(one)));
    let mut descriptors =
        vec![Descriptor { element: 0, binding: 0, kind: Type::STORAGE_IMAGE, info: image }];
    for binding in 1..6 {
        let (buffer, size) = (Handle::from_raw(binding.into()), u64::from(4 * SIZE.x * SIZE.y));
        let (kind, usage) = match binding {
            2 | 5 => (Type::UNIFORM_BUFFER, vk::BufferUsageFlags::UNIFORM_BUFFER),
            _ => (Type::STORAGE_BUFFER, vk::BufferUsageFlags::STORAGE_BUFFER),
        };
        resources.apply(Change::Buffer(buffer, BufferState::new(size, usage)));
        let info = DescriptorInfo::Buffer(vk::DescriptorBufferInfo {
            buffer,
            offset: 0,
            range: vk::WHOLE_SIZE,
        });
        descriptors.push(Descriptor { element: 0, binding, kind, info });
    }
    let [width, height] = SIZE.as_vec2().to_array().map(f32::to_bits);
    // A viewport follows the settings.
    let settings = [0, 0, SIZE.x, 0, width, height, 0, 0, width, height];
    resources
        .uploaded(Handle::from_raw(2))
        .unwrap()
        .note(0, settings.map(u32::to_le_bytes).as_flattened());
    for change in [
        Change::Image(Handle::from_raw(one), ImageState::new(&info, true)),
        Change::View(Handle::from_raw(one), Handle::from_raw(one), range),
        Change::Module(Handle::from_raw(one), Arc::new(ShaderUse::of(code))),
        Change::Pipeline(Handle::from_raw(one), vec![Handle::from_raw(one)]),
        Change::Set(Handle::from_raw(one), Handle::from_raw(one), Default::default()),
        Change::Descriptors(Handle::from_raw(one), descriptors),
    ] {
        resources.apply(change);
    }
    resources
}

fn schedule(code: &[u32], hints: &Hints) -> Outcome {
    schedule_as(code, hints, Dispatch::Direct(((SIZE + 7) / 8).extend(1)))
}

fn commands(dispatch: Dispatch) -> [Command<'static>; 4] {
    let (point, layout) = (vk::PipelineBindPoint::COMPUTE, vk::PipelineLayout::null());
    [
        Command::Label(Label::Begin(c"trace")),
        Command::State(State::Pipeline(point, Handle::from_raw(1))),
        Command::State(State::Set {
            point,
            layout,
            index: 0,
            set: Handle::from_raw(1),
            offsets: &[],
        }),
        Command::Dispatch(dispatch),
    ]
}

fn schedule_as(code: &[u32], hints: &Hints, dispatch: Dispatch) -> Outcome {
    let commands = commands(dispatch);
    // The window is twice as large as the texture.
    let cell = |device: usize| Cell {
        rect: URect::new(0, 100 * device as u32, 150, 100 * (device as u32 + 1)),
        device,
    };
    let largest = Some((2 * SIZE, Regions::of(&[0, 1].map(cell))));
    let plan =
        FramePlan { drawing: BOTH, needed: BOTH, is_split: true, largest, ..FramePlan::default() };
    let mut resources = objects(code);
    let (submission, program) =
        tests::Frames::default().schedule(&mut resources, hints, &plan, &commands);
    let step = &submission.graph[0];
    let has_elements =
        |access| step.uses_to(access).any(|it| matches!(it.footprint, Footprint::Elements(_)));
    let usage =
        if has_elements(Access::Read) { ElementUse::Modifies } else { ElementUse::Replaces };
    let axis = usize::from(step.domain.as_ref().is_none_or(|it| it.size.y > 1));
    let rows =
        program.placements[0].area.cells().map(|cell| (cell.rect.min[axis], cell.rect.max[axis]));
    Outcome {
        obstacle: submission.sources[0].obstacle,
        runs_once: step.affinity == Affinity::Leader,
        rows: rows.collect(),
        keeps_texels: step.uses_to(Access::Read).any(|it| it.resource.is_image()),
        elements: has_elements(Access::Write).then_some(usage),
    }
}

/// Schedules a shader with this body, and checks that naga's bounds checks make no difference.
fn outcome(body: &str) -> Outcome {
    let [checked, unchecked] =
        [true, false].map(|it| schedule(&compile(body, it), &Hints::default()));
    assert_eq!(checked, unchecked, "{body}");
    checked
}

fn divided(keeps_texels: bool, elements: Option<ElementUse>) -> Outcome {
    Outcome {
        obstacle: None,
        runs_once: false,
        rows: vec![(0, 56), (48, 100)],
        keeps_texels,
        elements,
    }
}

#[test]
fn a_shader_that_keeps_to_its_own_texel_is_divided() {
    for (body, keeps_texels) in [
        ("textureStore(picture, id.xy, colour);", false),
        ("GUARD textureStore(picture, vec2i(id.xy), colour);", false),
        ("textureStore(picture, group.xy * 8u + local.xy, colour);", false),
        (
            "var at: vec2i; at.x = i32(id.x); at.y = i32(id.y); textureStore(picture, at, colour);",
            false,
        ),
        ("fn put(at: vec2u) { textureStore(picture, at, vec4f()); } MAIN put(id.xy);", false),
        ("if all(id.xy < vec2u(settings.size)) { textureStore(picture, id.xy, colour); }", false),
        (
            "if value > 3u { textureStore(picture, id.xy, colour); } else { textureStore(picture, id.xy, -colour); }",
            false,
        ),
        ("textureStore(picture, id.xy, colour + textureLoad(picture, id.xy));", true),
        ("if value > 3u { textureStore(picture, id.xy, colour); }", true),
        ("if id.x < 74u { textureStore(picture, id.xy, colour); }", true),
        ("if id.x < unknown.width { textureStore(picture, id.xy, colour); }", true),
        ("for (var i = 0u; i < value; i++) { textureStore(picture, id.xy, colour); }", true),
        (
            "switch value { case 1u: { return; } default: {} } textureStore(picture, id.xy, colour);",
            true,
        ),
    ] {
        assert_eq!(outcome(body), divided(keeps_texels, None), "{body}");
    }
}

#[test]
fn a_shader_that_keeps_to_its_own_element_is_divided() {
    use ElementUse::{Modifies, Replaces};
    for (body, access) in [
        ("GUARD sums[id.y * size.x + id.x] = value;", Replaces),
        ("GUARD sums[id.x + settings.width * id.y] += data[value];", Modifies),
        ("if id.x >= 75u || id.y >= 100u { return; } sums[id.y * 75u + id.x] += value;", Modifies),
        (
            "if id.x < 75u && id.y <= 99u { sums[id.y * u32(settings.size.x) + id.x] = value; }",
            Replaces,
        ),
        (
            "let at = id.y * 75u + id.x; if id.x < 75u && at < arrayLength(&sums) { sums[at] = value; }",
            Replaces,
        ),
        (
            "fn index(at: vec2i) -> i32 { return at.y * 75 + at.x; } MAIN GUARD sums[index(vec2i(id.xy))] = value;",
            Replaces,
        ),
        ("GUARD if value > 3u { sums[id.y * size.x + id.x] = value; }", Modifies),
        (
            "if id.x < 25u && id.y < 100u { let at = 3u * (id.y * 25u + id.x); sums[at] = value; sums[at + 2u] = 1u; }",
            Modifies,
        ),
    ] {
        assert_eq!(outcome(body), divided(false, Some(access)), "{body}");
    }
}

#[test]
fn a_shader_that_may_touch_anothers_is_neither_divided_nor_repeated() {
    use Obstacle::*;
    for (body, obstacle) in [
        ("GUARD atomicAdd(&counts[id.y * size.x + id.x], value);", Atomics),
        ("textureStore(picture, id.xy + vec2u(0u, 1u), colour);", StoresElsewhere),
        ("textureStore(picture, id.yx, colour);", StoresElsewhere),
        ("textureStore(picture, local.xy, colour);", StoresElsewhere),
        ("textureStore(picture, group.xy * 4u + local.xy, colour);", StoresElsewhere),
        ("textureStore(picture, min(id.xy, vec2u(9u)), colour);", StoresElsewhere),
        ("textureStore(picture, vec2u(id.x, data[id.y]), colour);", StoresElsewhere),
        (
            "var at = id.xy; if value > 3u { at.y = 0u; } textureStore(picture, at, colour);",
            StoresElsewhere,
        ),
        (
            "var at = id.xy; at[value % 2u] = 0u; textureStore(picture, at, colour);",
            StoresElsewhere,
        ),
        (
            "var at = id.xy; for (var i = 0; i < 2; i++) { textureStore(picture, at, colour); at.y++; }",
            StoresElsewhere,
        ),
        (
            "fn shift(at: ptr<function, vec2u>) { (*at).y++; } MAIN var at = id.xy; shift(&at); textureStore(picture, at, colour);",
            StoresElsewhere,
        ),
        (
            "fn shift(at: ptr<function, vec2u>) { (*at).y++; } MAIN var at = id.xy;
          loop { textureStore(picture, at, colour); shift(&at); if value > 3u { break; } }",
            StoresElsewhere,
        ),
        (
            "fn put(at: vec2u) { textureStore(picture, at, vec4f()); } MAIN put(id.xy); put(vec2u());",
            StoresElsewhere,
        ),
        ("textureStore(picture, select(id.xy, id.yx, value > 3u), colour);", StoresElsewhere),
        ("textureStore(picture, id.xy, textureLoad(picture, id.xy - 1u));", ReadsElsewhere),
        (
            "textureStore(picture, id.xy, textureLoad(picture, min(id.xy, vec2u(9u))));",
            ReadsElsewhere,
        ),
        ("GUARD sums[id.y * size.x + id.x + 1u] = value;", StoresElsewhere),
        ("GUARD sums[data[id.y * size.x + id.x]] = value;", StoresElsewhere),
        ("GUARD sums[id.y * data[0] + id.x] = value;", StoresElsewhere),
        ("GUARD sums[id.y * size.x + id.x] = sums[0];", ReadsElsewhere),
        ("GUARD sums[id.y * unknown.width + id.x] = value;", UnknownRows),
        ("GUARD sums[id.x] = value;", Unguarded),
        ("if id.y < 100u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("if id.x < 75u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("if id.x <= 75u && id.y < 99u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("if id.x >= 75u && id.y >= 100u { return; } sums[id.y * 75u + id.x] += value;", Unguarded),
        (
            "if (id.x < 75u && id.y < 100u) || value > 3u { sums[id.y * 75u + id.x] += value; }",
            Unguarded,
        ),
    ] {
        let found = outcome(body);
        assert_eq!((found.obstacle, found.elements), (Some(obstacle), None), "{body}");
        assert!(found.runs_once, "{body}");
    }
}

#[test]
fn a_volume_in_a_buffer_is_divided_in_slabs_if_each_invocation_has_its_own_cell() {
    use {ElementUse::*, Obstacle::*};
    let outcome = |body: &str| {
        let body = format!("let cell = (id.z * 10u + id.y) * 15u + id.x; {body}");
        schedule_as(
            &compile(&body, true),
            &Hints::default(),
            Dispatch::Direct(UVec3::new(2, 2, 52)),
        )
    };
    for (body, usage) in [
        ("if all(id < vec3(15u, 10u, 50u)) { sums[cell] = value; }", Replaces),
        (
            "if all(id.xy < vec2(15u, 10u)) && cell < arrayLength(&sums) { sums[cell] += data[cell + 150u]; }",
            Modifies,
        ),
        ("if all(id < vec3(15u, 9u, 50u)) { sums[cell] = value; }", Modifies),
    ] {
        assert_eq!(
            outcome(body),
            Outcome { rows: vec![(0, 25), (25, 50)], ..divided(false, Some(usage)) },
            "{body}"
        );
    }
    for (body, obstacle) in [
        ("if all(id < vec3(16u, 10u, 49u)) { sums[cell] = value; }", Unguarded),
        ("if all(id < vec3(15u, 11u, 49u)) { sums[cell] = value; }", Unguarded),
        ("if all(id < vec3(15u, 10u, 51u)) { sums[cell] = value; }", Unguarded),
        ("if all(id < vec3(15u, 10u, 50u)) { sums[id.y * 15u + id.x] = value; }", Unguarded),
        ("if all(id < vec3(15u, 10u, 50u)) { sums[cell - id.z] = value; }", StoresElsewhere),
        ("if all(id < vec3(15u, 10u, 49u)) { sums[cell] = sums[cell + 150u]; }", ReadsElsewhere),
        (
            "if all(id < vec3(15u, 10u, 50u)) { sums[cell] = value; textureStore(picture, id.xy, colour); }",
            Depth,
        ),
    ] {
        assert_eq!(outcome(body).obstacle, Some(obstacle), "{body}");
    }
}

#[test]
fn under_alternate_only_a_dispatch_that_carries_state_runs_on_every_device() {
    for (store, devices) in [("=", DeviceMask::only(1)), ("+=", BOTH)] {
        let code = compile(
            &format!("if all(id.xy < vec2(16u)) {{ sums[id.y * 16u + id.x] {store} value; }}"),
            true,
        );
        let (mut resources, mut frames, commands) = (
            objects(&code),
            tests::Frames::default(),
            commands(Dispatch::Direct(UVec3::new(2, 2, 1))),
        );
        let programs = (0..12).map(|frame| {
            let (drawing, next) = (DeviceMask::only(frame % 2), Some((frame + 1) % 2));
            let plan = FramePlan { drawing, next, needed: BOTH, ..FramePlan::default() };
            frames.schedule(&mut resources, &Hints::default(), &plan, &commands).1
        });
        let programs = Vec::from_iter(programs);
        assert_eq!(programs[11].placements[0].devices, devices);
        assert!(programs.iter().all(|it| it.ops == [Op::Run(0)]), "{programs:?}");
    }
}

#[test]
fn an_indirect_dispatch_is_divided_if_no_count_could_have_an_invocation_touch_another_devices_part()
{
    use Obstacle::*;
    let indirect = || Dispatch::Indirect((Handle::from_raw(3), 0));
    let outcome = |body: &str| {
        let [checked, unchecked] =
            [true, false].map(|it| schedule_as(&compile(body, it), &Hints::default(), indirect()));
        assert_eq!(checked, unchecked, "{body}");
        checked
    };
    for (body, rows) in [
        ("if id.x < data[0] { sums[id.x] += value; }", [(0, 3712), (3712, 7500)]),
        ("textureStore(picture, id.xy, colour);", [(0, 48), (48, 100)]),
        ("GUARD sums[id.y * size.x + id.x] = value;", [(0, 48), (48, 100)]),
    ] {
        let found = outcome(body);
        assert_eq!((found.obstacle, found.rows), (None, rows.into()), "{body}");
        assert!(found.keeps_texels || found.elements == Some(ElementUse::Modifies), "{body}");
    }
    for (body, obstacle) in [
        ("sums[id.x + 75u * id.z] += value;", StoresElsewhere),
        ("if id.x < 75u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("if id.y < 100u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("if id.x < 75u + id.z && id.y < 100u { sums[id.y * 75u + id.x] += value; }", Unguarded),
        ("sums[id.x] += value; textureStore(picture, id.xy, colour);", Unguarded),
    ] {
        assert_eq!(outcome(body).obstacle, Some(obstacle), "{body}");
    }
    let clamped_early = compile("sums[min(id.x, 99u)] += value;", false);
    assert_eq!(
        schedule_as(&clamped_early, &Hints::default(), indirect()).obstacle,
        Some(Unguarded)
    );
}

/// Its invocations may race there, so two runs of one workgroup may differ.
#[test]
fn a_workgroup_that_shares_memory_runs_on_one_device_only() {
    let body = "var<workgroup> winner: u32; MAIN
        winner = value; workgroupBarrier(); textureStore(picture, id.xy, vec4f(f32(winner)));";
    assert_eq!(outcome(body), Outcome { rows: vec![(0, 48), (48, 100)], ..divided(false, None) });
}

#[test]
fn a_role_holds_only_if_its_viewport_is_known_to_be_all_of_the_image() {
    let code = compile("textureStore(picture, id.yx, colour);", false);
    let keeps_texels = |viewport| {
        let margins = &[(0, Margin::Texels(1))];
        let role = Role::Tiles { side: 8, margins, first_level: None, viewport };
        let roles = [(Handle::from_raw(1), role)].into_iter().collect();
        schedule(&code, &Hints { roles, ..Hints::default() }).keeps_texels
    };
    assert_eq!([((0, 2), 24), ((0, 2), 8), ((0, 5), 24)].map(keeps_texels), [false, true, true]);
}

#[test]
fn a_game_can_mark_a_dispatch_without_atomics() {
    let hints = Hints { split_safe_dispatches: vec!["trace".into()], ..Hints::default() };
    let outcome = |body| schedule(&compile(body, false), &hints);
    let hidden = "GUARD let at = id.xy + data[0]; textureStore(picture, at, colour); sums[at.y * size.x + at.x] = value;";
    assert_eq!(outcome(hidden), divided(true, Some(ElementUse::Modifies)));
    assert_eq!(outcome("atomicAdd(&counts[0], 1u);").obstacle, Some(Obstacle::Atomics));
}

#[test]
fn a_damaged_shader_ends_the_proof_and_nothing_else() {
    let code = compile(
        "GUARD sums[id.y * size.x + id.x] += value; textureStore(picture, id.xy, colour);",
        true,
    );
    let mut random = fastrand::Rng::with_seed(2);
    let mut is_followed = || {
        let mut damaged = code.clone();
        damaged[random.usize(5..code.len())] = random.u32(..code[3]);
        ShaderUse::of(&damaged).kernel.is_some()
    };
    assert!((1..300).contains(&(0..300).filter(|_| is_followed()).count()));
}
