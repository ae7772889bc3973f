//! What the passes make of frames that are small enough to read.

use device_group_plan::DeviceMask;
use device_group_plan::rect::URect;
use glam::UVec2;

use crate::{sketch::*, *};

const HALVES: &str = "0: 0,0..64,50  1: 0,50..64,100";

/// The first word of each line of a listing, with the label of a step.
fn outline(listing: &str) -> String {
    let lines = listing.lines().filter(|line| !line.starts_with(' '));
    let names = lines.map(|line| line.split('"').nth(1).unwrap_or(line));
    Vec::from_iter(names).join(", ")
}

/// A prepass, a step that gathers it, and between them `others`.
fn gathering_frame(others: impl IntoIterator<Item = Step<'static>>) -> Vec<Step<'static>> {
    let last = pass("occlusion", SCREEN).reading(image(1), Footprint::Gathered(0, Some(4)));
    [pass("prepass", image(1)).costly()].into_iter().chain(others).chain([last]).collect()
}

fn culled_frame(dispatches: usize, bytes: u64) -> Vec<Step<'static>> {
    let mut graph = vec![culling(9, bytes); dispatches];
    graph.push(pass("scene", SCREEN).drawing_from(9));
    graph
}

#[test]
fn a_margin_is_drawn_twice_and_a_shadow_map_by_all() {
    let graph = [
        pass("shadows", image(1)),
        pass("scene", image(2)).costly().reading(image(1), Footprint::Whole),
        pass("sharpen", SCREEN).reading(image(2), Footprint::Near(UVec2::splat(2))),
    ];
    let expected = format!(
        "pass \"shadows\"  on 0, 1\npass \"scene\"  0: 0,0..64,52  1: 0,48..64,100\npass \"sharpen\"  {HALVES}\n"
    );
    assert_eq!(Group::split().run(&graph), expected);
}

#[test]
fn a_halo_is_computed_twice_only_while_it_is_thin() {
    let frame = |shifts: &[i32]| {
        let mut graph = vec![pass("scene", image(1)).costly()];
        for (at, &rows) in (1..).zip(shifts) {
            let target = if at == shifts.len() as u64 { SCREEN } else { image(at + 1) };
            graph.push(pass("filter", target).shifting(image(at), rows));
        }
        Group::split().run(&graph)
    };
    let thin = frame(&[1, 0]);
    assert!(
        thin.starts_with("pass \"scene\"  0: 0,0..64,50  0: 0,1..64,51") && !thin.contains("send"),
        "{thin}"
    );
    for wide in [frame(&[30]), frame(&[30, 0]), frame(&[1, 1, 1, 1])] {
        assert!(wide.starts_with(&format!("pass \"scene\"  {HALVES}\nsend now")), "{wide}");
    }
}

/// Reads the 2x2 texels under each pixel.
#[derive(Debug)]
struct Halving;

impl Map for Halving {
    fn reach(&self, URect { min, max }: URect) -> Reached {
        Reached::Texels([URect { min: 2 * min, max: 2 * max }].into_iter().collect())
    }
}

#[test]
fn a_thumbnail_that_all_need_is_sent_in_place_of_its_picture() {
    let thumbnail = Resource { size: SIZE / 2, ..image(2) };
    let mut shrink = pass("shrink", thumbnail);
    let footprint = shrink.mapped(Some(std::sync::Arc::new(Halving)));
    let listing = Group::split().run(&[
        pass("scene", image(1)).costly(),
        shrink.reading(image(1), footprint),
        pass("show", SCREEN).reading(thumbnail, Footprint::Whole),
    ]);
    assert_eq!(outline(&listing), "scene, shrink, send now, receive, show");
    assert!(listing.contains("0,0..32,25  0 -> 1"), "{listing}");
}

/// Reads a row above and a row below, round a torus. A buffer has four bytes for each pixel.
#[derive(Debug)]
struct Torus(Resource);

impl Map for Torus {
    fn reach(&self, URect { min, max }: URect) -> Reached {
        let wrapped =
            [(min.y == 0).then_some(SIZE.y - 1..SIZE.y), (max.y == SIZE.y).then_some(0..1)];
        let near = min.y.saturating_sub(1)..(max.y + 1).min(SIZE.y);
        let rows = wrapped.into_iter().flatten().chain([near]);
        let byte = |row| u64::from(4 * SIZE.x * row);
        match self.0.is_image() {
            true => {
                Reached::Texels(rows.map(|it| URect::new(0, it.start, SIZE.x, it.end)).collect())
            }
            false => Reached::Bytes(rows.map(|it| byte(it.start)..byte(it.end)).collect()),
        }
    }
}

#[test]
fn a_solver_exchanges_as_seldom_as_the_cost_of_that_warrants() {
    let bytes = u64::from(4 * SIZE.x * SIZE.y);
    let elements = Footprint::Elements(Elements { start: 0, size: 4, width: SIZE.x, end: bytes });
    for (pair, span, own) in [
        ([1, 2].map(image), 0..1, Footprint::OWN_PIXEL),
        ([1, 2].map(Resource::buffer), 0..bytes, elements),
    ] {
        let exchanges = |rounds, has_loose_edges, exchange_cost| {
            let round = |round: usize| {
                let grain = Grain::Workgroups(UVec2::new(8, 2));
                let domain = Domain {
                    grain,
                    size: SIZE,
                    follows_target: true,
                    has_loose_edges,
                    exchange_cost,
                    ..Domain::default()
                };
                let (kind, affinity) = (Kind::Dispatch, Affinity::WhereNeeded);
                let mut step = Step { kind, affinity, domain: Some(domain), ..Step::default() };
                let halo = step.mapped(Some(std::sync::Arc::new(Torus(pair[round % 2]))));
                step.add(pair[round % 2], span.clone(), Access::Read, halo);
                step.add(pair[1 - round % 2], span.clone(), Access::Write, own);
                step
            };
            Group::split().run(&Vec::from_iter((0..rounds).map(round))).matches("send now").count()
        };
        assert_eq!(
            [(false, 1.0), (true, 0.0), (true, 0.15), (true, 1.0)]
                .map(|it| exchanges(25, it.0, it.1)),
            [24, 24, 8, 3]
        );
        // The last few rounds are worth more overlap than an endless chain would be.
        assert_eq!([3, 4, 5, 6].map(|rounds| exchanges(rounds, true, 0.2)), [0, 0, 1, 1]);
    }
}

#[test]
fn a_rounds_interior_runs_while_its_halo_crosses() {
    let listing = |exchange_cost, shift| {
        let round = |from, to| {
            let grain = Grain::Workgroups(UVec2::new(8, 5));
            let mut step = pass("round", image(to)).shifting(image(from), shift).costly();
            step.kind = Kind::Dispatch;
            step.domain =
                step.domain.map(|it| Domain { grain, runs_in_parts: true, exchange_cost, ..it });
            step
        };
        Group::split().run(&[round(1, 2), round(2, 0)])
    };
    let overlapped = listing(0.0, 7);
    assert_eq!(outline(&overlapped), "round, send now, round, receive, round");
    assert!(
        overlapped.contains("in part  0: 0,10..64,40  1: 0,60..64,90\nreceive"),
        "{overlapped}"
    );
    // With a short round, or a halo that most of it reads, there is nothing to gain.
    assert!(![listing(1.0, 15), listing(0.0, 30)].iter().any(|it| it.contains("in part")));
}

#[test]
fn the_halos_of_a_solvers_next_frame_are_sent_at_the_end_of_this_one() {
    let bytes = u64::from(4 * SIZE.x * SIZE.y);
    let elements = Footprint::Elements(Elements { start: 0, size: 4, width: SIZE.x, end: bytes });
    for (pair, span, own) in [
        ([1, 2].map(image), 0..1, Footprint::OWN_PIXEL),
        ([1, 2].map(Resource::buffer), 0..bytes, elements),
    ] {
        let round = |from: usize| {
            let grain = Grain::Workgroups(UVec2::splat(2));
            let domain =
                Some(Domain { grain, size: SIZE, follows_target: true, ..Domain::default() });
            let (label, kind, affinity) = ("round", Kind::Dispatch, Affinity::WhereNeeded);
            let mut step = Step { label, kind, affinity, domain, ..Step::default() };
            let halo = step.mapped(Some(std::sync::Arc::new(Shift(20, pair[from]))));
            step.add(pair[from], span.clone(), Access::Read, halo);
            step.add(pair[1 - from], span.clone(), Access::Write, own);
            step
        };
        let (mut group, graph) = (Group::split(), [round(0), round(1), pass("show", SCREEN)]);
        let frames = [(); 4].map(|()| {
            group.history.end_frame();
            outline(&group.run(&graph))
        });
        let rest = "receive, round, send now, receive, round, send next, show";
        assert_eq!(frames[2..], [format!("send now, {rest}"), rest.into()][..]);
    }
}

#[test]
fn independent_work_fills_the_wait_for_a_gather() {
    let listing = Group::split().run(&gathering_frame([pass("shadows", image(2))]));
    assert_eq!(outline(&listing), "prepass, send now, shadows, barrier, receive, occlusion");
    assert!(listing.contains("image 1  0,46..64,50  0 -> 1"), "{listing}");
}

#[test]
fn nothing_moves_past_a_conflict_or_a_query() {
    let barrier = || Step { kind: Kind::Barrier, ..Step::default() };
    for blocker in [
        barrier().with(image(2), Access::Order, Footprint::Whole),
        Step::default().reading(image(2), Footprint::Whole),
        Step::default().with(image(3), Access::Write, Footprint::Whole),
        Step { kind: Kind::Query, ..Step::default() },
    ] {
        let shadows = pass("shadows", image(2)).reading(image(3), Footprint::Whole);
        let listing = Group::split().run(&gathering_frame([shadows, blocker]));
        assert!(listing.find("shadows") < listing.find("send now"), "{listing}");
    }
}

fn sending_lists(sends_lists: [bool; 2]) -> Group {
    let mut group = Group::split();
    group.plan.sends_lists = sends_lists;
    group
}

#[test]
fn lists_are_built_once_by_a_device_that_does_not_present() {
    let (mut group, graph) = (sending_lists([true, false]), culled_frame(64, 1000));
    group.run(&graph);
    // The sending must not pass for a gather, which would keep the next frame from doing the same.
    group.history.end_frame();
    let listing = group.run(&graph);
    let start =
        "dispatch \"culling\"  on 1  (64 times)\nsend now\n    1000 bytes of buffers  1 -> 0\n";
    assert!(listing.starts_with(start), "{listing}");
    assert!(listing.ends_with(&format!("pass \"scene\"  {HALVES}\n")), "{listing}");
}

#[test]
fn small_lists_and_large_ones_are_counted_and_sent_apart() {
    let scene = pass("scene", SCREEN).drawing_from(8).drawing_from(9);
    let graph = [culling(8, 100), culling(9, 1 << 20), culling(8, 100), scene];
    for sends_lists in [[false, false], [true, false], [false, true], [true, true]] {
        let program = sending_lists(sends_lists).compile(&graph).0;
        let jobs = program.list_jobs.map(|job| (job.builders, job.bytes));
        assert_eq!(jobs, [(vec![0, 2], 100), (vec![1], 1 << 20)]);
        assert_eq!([0, 1].map(|at| program.placements[at].devices != BOTH), sends_lists);
        sending_lists(sends_lists).run(&graph);
    }
}

#[test]
fn devices_that_all_present_each_build_their_own_lists() {
    let mut group = sending_lists([true; 2]);
    group.plan.showing = BOTH;
    assert_eq!(outline(&group.run(&culled_frame(64, 1000))), "culling, scene");
}

#[test]
fn in_a_frame_that_gathers_only_lists_that_can_wait_are_built_once() {
    let mut graph = [vec![culling(8, 100); 2], vec![culling(9, 100); 64]].concat();
    graph.extend(gathering_frame([pass("shadows", image(2)).drawing_from(9)]));
    graph[66].add(Resource::buffer(8), 0..1, Access::Read, Footprint::Whole);
    let listing = sending_lists([true; 2]).run(&graph);
    let start = "dispatch \"culling\"  on 0, 1  (2 times)\ndispatch \"culling\"  on 1  (64 times)\nsend soon\n";
    assert!(listing.starts_with(start), "{listing}");
    assert!(listing.find("send now") < listing.find("shadows"), "{listing}");
}

/// The first device has both cameras, and the second a pass after them that may draw either's meshes.
#[test]
fn a_reader_of_lists_needs_the_builders_of_every_earlier_camera() {
    let mut group = Group::new(BOTH);
    for (output, device) in [(1, 0), (2, 0), (3, 1)] {
        group.show(output, Regions::whole(DeviceMask::only(device), SIZE));
    }
    let draw = |output| pass("draw", image(output)).drawing_from(9);
    let listing = group.run(&[culling(9, 8), draw(1), culling(9, 8), draw(2), draw(3)]);
    let places = Vec::from_iter(listing.lines().filter_map(|line| line.split("  ").nth(1)));
    assert_eq!(places, ["on 0, 1", "on 0", "on 0, 1", "on 0", "on 1"]);
}

#[test]
fn a_use_of_lists_that_is_no_draw_gets_one_devices_variant() {
    let copy = Step::default().drawing_from(9).with(image(1), Access::Write, Footprint::Whole);
    let listing = Group::split().run(&[culling(9, 8), pass("scene", SCREEN).drawing_from(9), copy]);
    assert!(listing.contains("1 bytes of buffers  0 -> 1"), "{listing}");
}

#[test]
fn history_is_sent_ahead_to_the_device_of_the_next_frame() {
    let mut group = Group::new(BOTH);
    let frames = (0..4).map(|frame| {
        let (old, new) = (image(1 + frame % 2), image(2 - frame % 2));
        let device = frame as usize % 2;
        (group.plan.drawing, group.plan.next) = (DeviceMask::NONE, Some(1 - device));
        group.show(0, Regions::whole(DeviceMask::only(device), SIZE));
        let listing = group.run(&[
            pass("blend", new).reading(old, Footprint::Whole),
            pass("show", SCREEN).reading(new, Footprint::OWN_PIXEL),
        ]);
        group.history.end_frame();
        outline(&listing)
    });
    assert_eq!(frames.last().unwrap(), "receive, blend, send later, show");
}
