//! Random frames under random plans, put through the passes and the checker.
//!
//! Each step and each plan comes from a seed of its own, so a failure shrinks to the few steps that cause it.

use std::sync::Arc;

use device_group_plan::{DeviceMask, layout::Cell, rect::URect};
use fastrand::Rng;
use glam::UVec2;
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{sketch::*, *};

/// A buffer has an element of four bytes for each pixel.
const BYTES: u64 = 4 * (SIZE.x * SIZE.y) as u64;
const LAYERS: u64 = 3;

/// The seeds of a plan, and of the steps of each of the frame's submissions.
type Frame = (u64, Vec<Vec<u64>>);

fn one_of<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

fn some_of(random: &mut Rng, planes: u64) -> std::ops::Range<u64> {
    let start = if random.bool() { 0 } else { random.u64(..planes) };
    start..if random.bool() { planes } else { random.u64(start + 1..=planes) }
}

fn some_rect(random: &mut Rng, size: UVec2) -> URect {
    let [x, y] = size.to_array().map(|length| some_of(random, length.into()));
    URect::new(x.start as u32, y.start as u32, x.end as u32, y.end as u32)
}

/// One of the screen's size. The first two are outputs.
fn some_image(random: &mut Rng) -> Resource {
    match random.u64(..12) {
        10 => Resource { mobility: Mobility::Multisampled, ..image(10) },
        11 => Resource { mobility: Mobility::Replicated, ..image(11) },
        handle => image(handle / 2),
    }
}

fn level(mip: u32) -> Resource {
    Resource { id: ResourceId::Image(4, mip), size: SIZE >> mip, ..image(4) }
}

fn some_layer(random: &mut Rng) -> std::ops::Range<u64> {
    let layer = random.u64(..2) * random.u64(..LAYERS);
    layer..layer + 1
}

/// The last two hold lists, and so are small.
fn some_buffer(random: &mut Rng) -> (Resource, u64) {
    let handle = random.u64(..4);
    (Resource::buffer(handle), if handle < 2 { BYTES } else { 64 })
}

fn add_reads(random: &mut Rng, step: &mut Step, footprints: &[Footprint]) {
    for _ in 0..random.u8(..3) {
        let (resource, span, footprint) = match random.u8(..8) {
            0 => (level(1), 0..1, Footprint::Whole),
            1 => (some_image(random), some_of(random, LAYERS), Footprint::Whole),
            4 if step.domain.is_some() => {
                let (resource, span) = match random.bool() {
                    true => (some_image(random), some_layer(random)),
                    false => (Resource::buffer(random.u64(..2)), 0..BYTES),
                };
                (resource, span, step.mapped(Some(Arc::new(Shift(random.i32(-3..30), resource)))))
            }
            2 | 3 => {
                let (buffer, size) = some_buffer(random);
                (buffer, some_of(random, size), Footprint::Whole)
            }
            _ => (some_image(random), some_layer(random), one_of(random, footprints)),
        };
        step.add(resource, span, Access::Read, footprint);
    }
    step.add(Resource::UNLISTED, 0..1, Access::Read, Footprint::Whole);
}

/// Gives a step stores that may go anywhere.
fn add_stores(random: &mut Rng, step: &mut Step) {
    let (buffer, size) = some_buffer(random);
    step.modify(buffer, some_of(random, size), Footprint::Whole);
    step.accepts_variants = false;
    (step.repeatability, step.affinity) = one_of(
        random,
        &[
            (Repeatability::Unique, Affinity::Leader),
            (Repeatability::Exact, Affinity::Leader),
            (Repeatability::Exact, Affinity::Everywhere),
        ],
    );
}

fn plain_pass(random: &mut Rng) -> Step<'static> {
    let mut step = pass("pass", some_image(random));
    step.uses[0].span = some_layer(random);
    if random.bool() {
        step.uses.push(Use { access: Access::Read, ..step.uses[0].clone() });
    }
    let near = Footprint::Near(UVec2::new(random.u32(..9), random.u32(..9)));
    add_reads(random, &mut step, &[Footprint::OWN_PIXEL, Footprint::Quads, near]);
    step.hints.draws_shadow_map = random.u8(..6) == 0;
    let domain = step.domain.as_mut().unwrap();
    domain.follows_target = random.bool();
    if random.u8(..3) == 0 {
        domain.clips = (0..random.u8(..3)).map(|_| some_rect(random, SIZE)).collect();
    }
    step
}

fn any_pass(random: &mut Rng) -> Step<'static> {
    let mut step = plain_pass(random);
    match random.u8(..8) {
        0 => add_stores(random, &mut step),
        1 => {
            step.domain.as_mut().unwrap().counts_samples = true;
            step.add(Resource::queries(0), some_layer(random), Access::Write, Footprint::OnLead);
        }
        2 => {
            step = pass("resample", level(1));
            step.add(some_image(random), 0..1, Access::Read, Footprint::Near(UVec2::splat(3)));
            step.domain.as_mut().unwrap().window = Some(some_rect(random, SIZE));
        }
        _ => {}
    }
    step
}

fn any_dispatch(random: &mut Rng) -> Step<'static> {
    let (kind, affinity) = (Kind::Dispatch, Affinity::WhereNeeded);
    let mut step = Step { label: "dispatch", kind, affinity, ..Step::default() };
    let domain = |grain| Domain { grain, size: SIZE, follows_target: true, ..Domain::default() };
    match random.u8(..4) {
        0 => {
            add_reads(random, &mut step, &[Footprint::Whole]);
            step.modify(some_image(random), some_layer(random), Footprint::Whole);
            if random.bool() {
                add_stores(random, &mut step);
            }
        }
        1 => {
            step.domain = Some(Domain { follows_target: false, ..domain(Grain::Tiles(16)) });
            let gathered = Footprint::Gathered(0, random.bool().then_some(5));
            add_reads(random, &mut step, &[Footprint::Near(UVec2::ONE), gathered]);
            (0..2).for_each(|mip| step.add(level(mip), 0..1, Access::Write, Footprint::Level(mip)));
        }
        _ => {
            let (has_loose_edges, exchange_cost) = (random.bool(), random.f32() * random.f32());
            let grain = Grain::Workgroups(UVec2::new(8, random.u32(1..9)));
            step.domain = Some(Domain {
                has_loose_edges,
                exchange_cost,
                runs_in_parts: true,
                ..domain(grain)
            });
            step.repeatability = one_of(random, &[Repeatability::Exact, Repeatability::Unique]);
            add_reads(random, &mut step, &[Footprint::OWN_PIXEL]);
            let elements = Elements { start: 0, size: 4, width: SIZE.x, end: BYTES };
            let (resource, span, footprint) = match random.bool() {
                true => (some_image(random), some_layer(random), Footprint::OWN_PIXEL),
                false => {
                    (Resource::buffer(random.u64(..2)), 0..BYTES, Footprint::Elements(elements))
                }
            };
            match random.bool() {
                true => step.modify(resource, span, footprint),
                false => step.add(resource, span, Access::Write, footprint),
            }
        }
    }
    step
}

fn any_transfer(random: &mut Rng) -> Step<'static> {
    let ((buffer, size), image) = (some_buffer(random), some_image(random));
    let (bytes, layers, whole) = (some_of(random, size), some_of(random, LAYERS), Footprint::Whole);
    let mut step = Step { label: "transfer", ..Step::default() };
    match random.u8(..9) {
        0 => step.add(buffer, bytes, Access::Write, whole),
        1 => step.add(image, layers, Access::Patch, whole),
        2 => step.add(Resource::UNLISTED, 0..1, Access::Write, whole),
        3 => {
            add_reads(random, &mut step, &[whole]);
            step.add(buffer, bytes, Access::Write, whole);
        }
        4 => {
            step.affinity = Affinity::WhereNeeded;
            step.domain = Some(Domain { grain: Grain::Texels, size: SIZE, ..Domain::default() });
            step.add(some_image(random), layers.clone(), Access::Read, Footprint::OWN_PIXEL);
            step.add(image, layers, Access::Write, Footprint::OWN_PIXEL);
        }
        5 => {
            step.affinity = Affinity::AtSource;
            step.add(buffer, bytes, Access::Read, whole);
            step.add(level(0), layers, Access::Read, whole);
        }
        6 => {
            let bytes = 8..8 + 8 * (layers.end - layers.start);
            step.affinity = Affinity::AtSource;
            step.add(Resource::queries(0), layers, Access::Read, whole);
            step.add(buffer, bytes, Access::Write, Footprint::Strided(8));
        }
        _ => {
            step.kind = Kind::Barrier;
            step.add(image, layers.clone(), Access::Order, whole);
            if random.bool() {
                step.add(image, layers, Access::Discard, whole);
            }
        }
    }
    step
}

/// A builder of lists, which may draw on others. Now and then its list is large.
fn builders(random: &mut Rng) -> Vec<Step<'static>> {
    let list = random.u64(2..4);
    let mut step = culling(list, if list == 3 && random.bool() { 1 << 20 } else { 64 });
    match random.u8(..4) {
        0 => add_reads(random, &mut step, &[Footprint::Whole]),
        1 => step.add(Resource::buffer(random.u64(2..4)), 0..64, Access::Read, Footprint::Whole),
        _ => {}
    }
    let mut steps = vec![step; random.usize(1..4)];
    if random.bool() {
        let discard = Use { access: Access::Discard, ..steps[0].uses[0].clone() };
        steps[0].uses.push(discard);
    }
    steps
}

fn transparency(random: &mut Rng) -> Vec<Step<'static>> {
    let lists = Resource::fragment_lists(SIZE);
    let mut next = |accesses: &[Access]| {
        let mut step = plain_pass(random);
        step.uses[0].resource = image(random.u64(..3));
        accesses.iter().fold(step, |step, &it| step.with(lists, it, Footprint::OWN_PIXEL))
    };
    let mut steps =
        vec![next(&[Access::Discard, Access::Read, Access::Write]), next(&[Access::Read])];
    // A resolve covers every pixel that may have fragments.
    steps[1].domain = pass("", SCREEN).domain;
    steps
}

fn graph(seeds: &[u64]) -> Vec<Step<'static>> {
    let steps = |&seed: &u64| {
        let random = &mut Rng::with_seed(seed);
        match random.u8(..20) {
            0..8 => vec![any_pass(random)],
            8..12 => vec![any_dispatch(random)],
            12..16 => vec![any_transfer(random)],
            16..19 => builders(random),
            _ => transparency(random),
        }
    };
    seeds.iter().flat_map(steps).collect()
}

/// Plans a split, an alternate frame or a device for each output, and sends some of the idle devices to standby.
fn plan(group: &mut Group, devices: usize, seed: u64) {
    let (random, strategy) = (&mut Rng::with_seed(seed), seed % 4);
    let (is_split, only) = (strategy < 2, random.usize(..devices));
    let (divides_shadows, sends_lists) = (random.bool(), [random.bool(), random.bool()]);
    group.plan = FramePlan { is_split, divides_shadows, sends_lists, ..FramePlan::default() };
    for output in 0..2 {
        let (x, y) = (random.u32(..2) * random.u32(..SIZE.x), random.u32(1..SIZE.y));
        let rects =
            [URect::new(0, 0, SIZE.x, y), URect::new(0, y, x, SIZE.y), URect::new(x, y, 64, 100)];
        let first = if strategy == 2 { only } else { random.usize(..devices) };
        let cell = |at: usize| Cell {
            rect: rects[at],
            device: (first + at * usize::from(is_split)) % devices,
        };
        let cells = Vec::from_iter((0..3).filter(|&at| at != 1 || x > 0).map(cell));
        group.show(output, Regions::of(&cells));
    }
    group.plan.next = (strategy == 2).then_some((only + 1) % devices);
    group.plan.showing = DeviceMask::only(random.usize(..devices));

    let staying = group.plan.drawing | (0..devices).filter(|_| random.bool()).collect();
    let (before, awake) = (group.residency.clone(), group.awake | staying);
    let program = Program { ops: group.residency.evacuate(staying, awake), ..Program::default() };
    assert_eq!(check(&[], &program, awake, &before, &group.residency), Ok(()));
    group.awake = staying;
}

/// Calls `test` with each submission of many random runs, and the group that is to run it.
fn for_random_submissions(cases: u32, test: impl Fn(&mut Group, &Graph)) {
    let frame = (any::<u64>(), vec(vec(any::<u64>(), 0..16), 1..3));
    let rng_seed = RngSeed::Fixed(30);
    let config = Config { cases, rng_seed, failure_persistence: None, ..Config::default() };
    let run = |(devices, frames): (usize, Vec<Frame>)| {
        let mut group = Group::new((0..devices).collect());
        // A frame is repeated, so that what it carries over comes to be known.
        for (seed, submissions) in &frames {
            for repeat in 0..1 + seed % 3 {
                plan(&mut group, devices, seed.wrapping_add(4 * repeat));
                for graph in submissions.iter().map(|seeds| graph(seeds)) {
                    // A query's result cannot be sent, so its holder is woken to copy it.
                    let mut reads = graph.iter().flat_map(|step| step.uses_to(Access::Read));
                    if reads.any(|read| read.resource == Resource::queries(0)) {
                        group.awake = group.residency.group();
                    }
                    test(&mut group, &graph);
                }
                group.history.end_frame();
            }
        }
        Ok(())
    };
    TestRunner::new(config).run(&(2..5_usize, vec(frame, 1..4)), run).unwrap();
}

#[test]
fn every_program_computes_what_one_gpu_would() {
    for_random_submissions(1500, |group, graph| _ = group.run(graph));
}

/// The checker would be worth nothing if it let everything pass.
#[test]
fn a_program_that_leaves_out_a_gather_or_sends_it_early_is_refused() {
    let refused = std::cell::Cell::new(0);
    for_random_submissions(100, |group, graph| {
        let (program, before) = group.compile(graph);
        let passes =
            |it: &Program| check(graph, it, group.awake, &before, &group.residency).is_ok();
        let Some(sent) = program.ops.iter().position(|op| matches!(op, Op::Send(Due::Now, _)))
        else {
            return;
        };
        let mut deaf = program.clone();
        deaf.ops.retain(|op| !matches!(op, Op::Receive(_)));
        assert!(!passes(&deaf), "{}", listing(graph, &program));
        let mut early = program.clone();
        early.ops[..=sent].rotate_right(1);
        refused.set(refused.get() + u32::from(!passes(&early)));
    });
    // What is sent early is stale only if this submission writes it first.
    assert!(refused.get() > 30, "{refused:?}");
}

#[test]
fn a_dispatch_in_parts_must_run_each_workgroup_once() {
    let cut = std::cell::Cell::new(0);
    for_random_submissions(300, |group, graph| {
        let (program, before) = group.compile(graph);
        let Some(at) = program.ops.iter().position(|op| matches!(op, Op::RunPart(..))) else {
            return;
        };
        for copies in [0, 2] {
            let mut wrong = program.clone();
            wrong.ops.splice(at..=at, vec![program.ops[at].clone(); copies]);
            assert!(check(graph, &wrong, group.awake, &before, &group.residency).is_err());
        }
        cut.set(cut.get() + 1);
    });
    assert!(cut.get() > 10, "{cut:?}");
}

#[test]
fn a_program_that_repeats_a_race_or_mixes_variants_is_refused() {
    let race = Step { repeatability: Repeatability::Unique, ..culling(9, 8) };
    let copy = Step::default().drawing_from(9).with(image(1), Access::Write, Footprint::Whole);
    for writer in [Step { accepts_variants: false, ..race }, culling(9, 8)] {
        let graph = [writer, copy.clone()];
        let everywhere = Placement { devices: BOTH, drawing: BOTH, ..Placement::default() };
        let program = Program {
            ops: vec![Op::Run(0), Op::Run(1)],
            placements: vec![everywhere; 2],
            ..Program::default()
        };
        let residency = Residency::new(BOTH);
        let fault = check(&graph, &program, BOTH, &residency, &residency).unwrap_err();
        assert!(fault.to_string().contains("mixes the runs of step 0"), "{fault}");
    }
}
