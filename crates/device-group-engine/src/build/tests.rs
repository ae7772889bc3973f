//! Small frames, scheduled with no Vulkan device. Handles are plain numbers here.

use std::{ffi::CStr, sync::Arc};

use ash::vk::{self, Handle};
use bumpalo::Bump;
use device_group_graph::{
    Access, FramePlan, History, Kind, Output, Placement, Program, Regions, Residency, Step,
};
use device_group_plan::{
    DeviceMask,
    layout::{Cell, full},
    rect::URect,
};
use device_group_shader::{ShaderUse, compile, reach::Addressing};
use glam::{UVec2, Vec2};

use super::{GraphBuilder, Submission, jobs::Jobs};
use crate::{
    command::{BeginPass, Command, Draw, Label, State},
    hints::{Hints, LabelHints, Margin, Role},
    track::{
        Attachment, BufferState, Change, Clock, Descriptor, DescriptorInfo, ImageState, RenderPass,
        Resources, Sampler,
    },
};

const SIZE: UVec2 = UVec2::new(64, 100);
const BOTH: DeviceMask = DeviceMask(0b11);
const HALVES: [(u32, u32); 2] = [(0, 50), (50, 100)];
const ALL_ROWS: [(u32, u32); 2] = [(0, 100); 2];

/// The bodies of fragment shaders.
const PLAIN: &str = "return at;";
const OWN_PIXEL: &str = "return textureLoad(input, vec2i(at.xy), 0);";
const ANY_PIXEL: &str = "return textureLoad(input, vec2i(normalize(at).xy), 0);";
const BLUR: &str = "var sum = vec4f(); for (var i = -1; i <= 1; i++) { sum += textureLoad(input, vec2i(at.xy) + i, 0); } return sum;";
const UPSIDE_DOWN: &str = "return textureLoad(input, vec2(i32(at.x), 99 - i32(at.y)), 0);";
/// A fragment shader for a pipeline whose role says that it reads two texels round its pixel.
const FILTER: &str = "return textureLoad(input, vec2i(at.xy + sign(at.zw)), 0);";
/// Fetches at the fragment's position less a uniform.
const SHIFTED: &str = "return textureLoad(input, vec2i(at.xy - corner.zw), 0);";
/// Takes a derivative of what it fetches at its own pixel.
const SLOPE: &str = "return dpdy(textureLoad(input, vec2i(at.xy), 0));";

/// A viewport's corners.
#[derive(Clone, Copy)]
struct Rect {
    min: Vec2,
    max: Vec2,
}

/// All columns of these rows.
fn between(top: f32, bottom: f32) -> Rect {
    Rect { min: Vec2::new(0.0, top), max: Vec2::new(SIZE.x as f32, bottom) }
}

/// What is the same for all the passes of a frame.
#[derive(Clone, Copy)]
struct Setting {
    hints_are_on: bool,
    /// The first row of the second device.
    line: u32,
    viewport: Rect,
    has_wrapping_sampler: bool,
    /// The height of the first pass's image.
    first_height: u32,
    /// What has been uploaded to that uniform.
    corner: Option<[f32; 4]>,
}

const USUAL: Setting = Setting {
    hints_are_on: true,
    line: 50,
    viewport: Rect { min: Vec2::ZERO, max: Vec2::new(SIZE.x as f32, SIZE.y as f32) },
    has_wrapping_sampler: false,
    first_height: SIZE.y,
    corner: None,
};

/// Makes the objects of pass `id`, which draws image `id` and has the one before it as its input.
fn create_objects(resources: &mut Resources, id: u64, body: &str, height: u32) {
    let info = vk::ImageCreateInfo::default()
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D { width: SIZE.x, height, depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1);
    let range = vk::ImageSubresourceRange::default().level_count(1).layer_count(1);
    let source = format!(
        "@group(0) @binding(0) var input: texture_2d<f32>;
        @group(0) @binding(1) var<uniform> corner: vec4f;
        @fragment fn main(@builtin(position) at: vec4f) -> @location(0) vec4f {{ {body} }}"
    );
    let input = vk::DescriptorImageInfo::default()
        .image_view(Handle::from_raw(id - 1))
        .sampler(Handle::from_raw(1));
    let (kind, info_of_input) = (vk::DescriptorType::SAMPLED_IMAGE, DescriptorInfo::Image(input));
    let corner = vk::DescriptorBufferInfo { buffer: Handle::from_raw(1), offset: 0, range: 16 };
    let corner = Descriptor {
        element: 0,
        binding: 1,
        kind: vk::DescriptorType::UNIFORM_BUFFER,
        info: DescriptorInfo::Buffer(corner),
    };
    let attachments = vec![Attachment { loads: false, read_only: false }];
    for change in [
        Change::Image(Handle::from_raw(id), ImageState::new(&info, true)),
        Change::View(Handle::from_raw(id), Handle::from_raw(id), range),
        Change::RenderPass(
            Handle::from_raw(id),
            RenderPass { attachments, layers: 1, clears: true },
        ),
        Change::Framebuffer(Handle::from_raw(id), vec![Handle::from_raw(id)]),
        Change::Module(Handle::from_raw(id), Arc::new(ShaderUse::of(&compile(&source, false)))),
        Change::Pipeline(Handle::from_raw(id), vec![Handle::from_raw(id)]),
        Change::Set(Handle::from_raw(id), Handle::from_raw(id), Default::default()),
        Change::Descriptors(
            Handle::from_raw(id),
            vec![Descriptor { element: 0, binding: 0, kind, info: info_of_input }, corner],
        ),
    ] {
        resources.apply(change);
    }
}

fn full_screen_pass<'a>(
    arena: &'a Bump,
    id: u64,
    label: &'a CStr,
    viewport: Rect,
    height: u32,
) -> [Command<'a>; 9] {
    let (render_pass, framebuffer) = (Handle::from_raw(id), Handle::from_raw(id));
    let (point, layout) = (vk::PipelineBindPoint::GRAPHICS, vk::PipelineLayout::null());
    let begin =
        BeginPass { render_pass, framebuffer, size: SIZE.with_y(height), clear_values: &[] };
    let set = State::Set { point, layout, index: 0, set: Handle::from_raw(id), offsets: &[] };
    let draw = Draw::Direct { count: 3, instances: 1, first: 0, base: None, first_instance: 0 };
    let upside_down = vk::Viewport::default().x(viewport.min.x).y(viewport.max.y);
    [
        Command::Label(Label::Begin(label)),
        Command::BeginPass(arena.alloc(begin)),
        Command::Viewport(
            upside_down
                .width(viewport.max.x - viewport.min.x)
                .height(viewport.min.y - viewport.max.y),
        ),
        Command::Scissor(full(SIZE)),
        Command::State(State::Pipeline(point, Handle::from_raw(id))),
        Command::State(set),
        Command::Draw(draw),
        Command::EndPass,
        Command::Label(Label::End),
    ]
}

/// What lasts from one frame to the next.
#[derive(Default)]
pub(super) struct Frames {
    history: History,
    jobs: Jobs,
    residency: Option<Residency>,
}

impl Frames {
    /// Makes a graph of a frame's commands, and of that a program, which must pass the checker.
    pub fn schedule<'c>(
        &mut self,
        resources: &mut Resources,
        hints: &Hints,
        plan: &FramePlan,
        commands: &'c [Command<'c>],
    ) -> (Submission<'c>, Program) {
        let Self { history, jobs, residency } = self;
        let after = residency.get_or_insert_with(|| Residency::new(BOTH));
        let (clock, submission) =
            (Clock { frame: history.frame(), submission: 0 }, Submission::default());
        let maps = &mut Default::default();
        let builder = GraphBuilder {
            resources,
            history,
            maps,
            jobs,
            hints,
            plan,
            awake: BOTH,
            is_mixed: false,
            clock,
            submission,
        };
        let (submission, before) = (builder.build(&[commands]), after.clone());
        let program = device_group_graph::compile(&submission.graph, plan, BOTH, after, history);
        device_group_graph::check(&submission.graph, &program, BOTH, &before, after).unwrap();
        history.end_frame();
        jobs.end_frame();
        (submission, program)
    }
}

/// The first and last row of each of two devices.
type Rows = [(u32, u32); 2];

fn rows(regions: &Regions) -> Rows {
    let mut rows = Rows::default();
    for Cell { rect, device } in regions.bounds(full(SIZE), full(SIZE)).cells() {
        rows[device] = (rect.min.y, rect.max.y);
    }
    rows
}

/// Splits a chain of passes in the middle. Gives the rows that each draws, and those that it needs of
/// its input.
fn split(passes: &[(&CStr, &str)]) -> Vec<(Rows, Option<Rows>)> {
    split_in(USUAL, passes)
}

fn split_in(setting: Setting, passes: &[(&CStr, &str)]) -> Vec<(Rows, Option<Rows>)> {
    let (mut resources, arena, mut commands) = (Resources::default(), Bump::new(), Vec::new());
    let by_label =
        |label: &str| LabelHints { shades_scene: label == "scene", ..LabelHints::default() };
    let mut hints = Hints { are_on: setting.hints_are_on, by_label, ..Hints::default() };
    for (id, (label, body)) in (1..).zip(passes) {
        let role = (*body == FILTER).then_some(Role::Filter(&[(0, Margin::Texels(2))]));
        hints.roles.extend(role.map(|role| (vk::Pipeline::from_raw(id), role)));
        let height = if id == 1 { setting.first_height } else { SIZE.y };
        create_objects(&mut resources, id, body, height);
        commands.extend(full_screen_pass(&arena, id, label, setting.viewport, height));
    }
    let addressing =
        if setting.has_wrapping_sampler { Addressing::Repeats } else { Addressing::Clamps };
    resources
        .apply(Change::Sampler(Handle::from_raw(1), Sampler { addressing, limits_mips: false }));
    resources.apply(Change::Buffer(
        Handle::from_raw(1),
        BufferState::new(16, vk::BufferUsageFlags::UNIFORM_BUFFER),
    ));
    if let Some(corner) = setting.corner {
        resources
            .uploaded(Handle::from_raw(1))
            .unwrap()
            .note(0, corner.map(f32::to_le_bytes).as_flattened());
    }
    let edges = [0, setting.line, SIZE.y];
    let cell = |device: usize| Cell {
        rect: URect::new(0, edges[device], SIZE.x, edges[device + 1]),
        device,
    };
    let output = Output { size: SIZE, cells: Regions::of(&[0, 1].map(cell)), cameras: Vec::new() };
    let mut plan =
        FramePlan { drawing: BOTH, needed: BOTH, is_split: true, ..FramePlan::default() };
    plan.outputs.insert(passes.len() as u64, output);

    let (Submission { graph, .. }, program) =
        Frames::default().schedule(&mut resources, &hints, &plan, &commands);
    let placed = graph.iter().zip(&program.placements).filter(|(step, _)| step.kind == Kind::Pass);
    let needs = |step, placement: &Placement| {
        let input = Step::uses_to(step, Access::Read).find(|it| it.resource.is_image())?;
        Some(rows(&placement.parts(step, input)[0].1))
    };
    placed.map(|(step, it)| (rows(&it.area), needs(step, it))).collect()
}

#[test]
fn a_pass_that_reads_its_own_pixel_keeps_the_split() {
    let placed = split(&[(c"first", PLAIN), (c"second", OWN_PIXEL)]);
    assert_eq!(placed, [(HALVES, None), (HALVES, Some(HALVES))]);
}

#[test]
fn a_known_margin_is_drawn_twice() {
    let placed = split(&[(c"scene", PLAIN), (c"sharpen", FILTER), (c"last", OWN_PIXEL)]);
    let wider = [(0, 52), (48, 100)];
    assert_eq!(placed, [(wider, None), (HALVES, Some(wider)), (HALVES, Some(HALVES))]);
}

#[test]
fn a_proved_margin_is_drawn_twice_until_it_has_grown_too_wide() {
    let placed = split(&[(c"costly", PLAIN), (c"blur", BLUR)]);
    assert_eq!(placed, [([(0, 51), (49, 100)], None), (HALVES, Some([(0, 51), (49, 100)]))]);
    let placed = split(&[(c"scene", PLAIN), (c"", BLUR), (c"", BLUR)]);
    assert_eq!((placed[0].0, placed[1].1), (HALVES, Some([(0, 52), (48, 100)])));
}

#[test]
fn a_mirror_image_is_drawn_where_it_is_read() {
    assert_eq!(split(&[(c"", PLAIN), (c"", UPSIDE_DOWN)])[0].0, [(50, 100), (0, 50)]);
}

#[test]
fn an_input_that_may_be_read_anywhere_is_repeated_unless_it_shades_the_scene() {
    for (label, drawn) in [(c"lookup table", ALL_ROWS), (c"scene", HALVES)] {
        let placed = split(&[(label, PLAIN), (c"distortion", ANY_PIXEL)]);
        assert_eq!(placed, [(drawn, None), (HALVES, Some(ALL_ROWS))], "{label:?}");
    }
}

#[test]
fn with_hints_off_nothing_is_known_of_a_filter_or_a_label() {
    let placed = split_in(
        Setting { hints_are_on: false, ..USUAL },
        &[(c"scene", PLAIN), (c"sharpen", FILTER)],
    );
    assert_eq!(placed, [(ALL_ROWS, None), (HALVES, Some(ALL_ROWS))]);
}

#[test]
fn a_filters_margin_needs_a_full_viewport_an_input_as_large_and_a_sampler_that_stops_at_the_edge() {
    let viewports = [(0.0, 80.0), (-0.75, 100.0), (0.25, 100.0), (0.0, 99.25)];
    let viewports =
        viewports.map(|(top, bottom)| Setting { viewport: between(top, bottom), ..USUAL });
    for setting in viewports.into_iter().chain([
        Setting { has_wrapping_sampler: true, ..USUAL },
        Setting { first_height: 2 * SIZE.y, ..USUAL },
    ]) {
        let placed = split_in(setting, &[(c"scene", PLAIN), (c"sharpen", FILTER)]);
        assert_eq!(placed[1], (HALVES, Some(ALL_ROWS)));
    }
}

#[test]
fn a_derivative_reads_across_a_line_on_an_odd_row() {
    let needs = |line, body| split_in(Setting { line, ..USUAL }, &[(c"", PLAIN), (c"", body)])[1].1;
    assert_eq!(needs(45, OWN_PIXEL), Some([(0, 45), (45, 100)]));
    assert_eq!(needs(45, SLOPE), Some([(0, 46), (44, 100)]));
    assert_eq!(needs(50, SLOPE), Some(HALVES));
}

#[test]
fn a_derivative_reads_across_a_viewports_edge_on_an_odd_row() {
    for ((top, bottom), wanted) in
        [((0.0, 45.0), [(0, 46), (45, 100)]), ((45.0, 100.0), [(0, 45), (44, 100)])]
    {
        let setting = Setting { line: 45, viewport: between(top, bottom), ..USUAL };
        assert_eq!(split_in(setting, &[(c"", PLAIN), (c"", SLOPE)])[1].1, Some(wanted));
    }
}

#[test]
fn a_shifted_fetch_follows_its_shift_if_that_is_known() {
    let needs =
        |corner| split_in(Setting { corner, ..USUAL }, &[(c"", PLAIN), (c"", SHIFTED)])[1].1;
    assert_eq!(needs(Some([9.0, 9.0, 0.0, 0.0])), Some(HALVES));
    assert_eq!(needs(Some([0.0, 0.0, 0.0, 3.0])), Some([(0, 47), (47, 97)]));
    assert_eq!(needs(None), Some(ALL_ROWS));
}
