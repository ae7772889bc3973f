//! The end of a frame, which runs on the [worker](crate::engine::execute::Worker) beside the start of the next.
//!
//! Bevy's render thread is what limits most games that the CPU limits. So once wgpu has submitted, the
//! resources that presenting needs are lent to a small world, and taken back only for the next plan.
//! If the worker is late, that plan is made after the encoding, which does not depend on it.
//!
//! ```text
//! render thread | plan n | encode n | extract, prepare n+1 | plan n+1 | encode n+1 |
//! worker                            | record n | present n |                       | record n+1
//! ```

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use bevy_app::AppExit;
use bevy_ecs::{component::Mutable, prelude::*, schedule::SingleThreadedExecutor};
use bevy_render::Extract;
use crossbeam_channel::Receiver;
use device_group_engine::TaskKind;
use device_group_plan::tune::Limit;

use super::frame::{self, Engine};
use crate::render::{
    self, Measurements,
    backend::Backend,
    extract::Frame,
    negotiate::Plans,
    present::Canvases,
    report::{self, Outbox},
};

/// The systems that end a frame, and the small world that they run in.
struct Ending {
    world: World,
    schedule: Schedule,
}

#[derive(Resource)]
pub struct FrameEnd {
    /// `None` while the worker has it.
    at_home: Option<Box<Ending>>,
    /// Where it comes back, with any panic of its systems.
    lent: Option<Receiver<(Box<Ending>, std::thread::Result<()>)>>,
    /// This frame has yet to be ended.
    is_due: bool,
    /// The game has asked to exit.
    is_last: bool,
}

impl FrameEnd {
    pub fn new(outbox: Outbox) -> Self {
        let (mut world, mut schedule) = (World::new(), Schedule::default());
        world.init_resource::<Frame>();
        world.resource_mut::<Frame>().has_bevys_renderer = true;
        world.init_resource::<Canvases>();
        world.init_resource::<Plans>();
        world.init_resource::<Measurements>();
        world.insert_resource(outbox);
        let systems = (
            frame::hand_over.pipe(report::note_failure),
            frame::learn.pipe(report::note_failure),
            render::presenting(),
        );
        schedule.set_executor(SingleThreadedExecutor::new()).add_systems(systems.chain());
        Self {
            at_home: Some(Box::new(Ending { world, schedule })),
            lent: None,
            is_due: false,
            is_last: false,
        }
    }
}

impl Drop for FrameEnd {
    fn drop(&mut self) {
        // The swapchains must go before their windows do.
        let _ = self.lent.take().map(|lent| lent.recv());
    }
}

/// A system that uses these runs only in the world that has the `Backend`, so the other world can keep
/// placeholders. Swapping with those is much faster than removing and inserting.
fn move_resources(from: &mut World, to: &mut World) {
    fn one<R: Resource>(from: &mut World, to: &mut World) {
        from.remove_resource::<R>().into_iter().for_each(|resource| to.insert_resource(resource));
    }
    fn swap<R: Resource<Mutability = Mutable>>(a: &mut World, b: &mut World) {
        std::mem::swap(&mut *a.resource_mut::<R>(), &mut *b.resource_mut::<R>());
    }
    one::<Backend>(from, to);
    one::<Engine>(from, to);
    swap::<Plans>(from, to);
    swap::<Measurements>(from, to);
    swap::<Outbox>(from, to);
    let captures = std::mem::take(&mut from.resource_mut::<Frame>().captures);
    to.resource_mut::<Frame>().captures.extend(captures);
}

pub fn extract_exit(mut frame_end: ResMut<FrameEnd>, exits: Extract<Res<Messages<AppExit>>>) {
    frame_end.is_last = !exits.is_empty();
}

/// Ends the frame before its report is sent, unless the next would gain by starting early.
pub fn end_now_if_due(render: &mut World) {
    // A game may run no render graph.
    take_back(render);
    render.resource_mut::<FrameEnd>().is_due = true;
    let has_captures = !render.resource::<Frame>().captures.is_empty();
    let is_cpu_bound = render.resource::<Measurements>().limit() == Limit::Cpu;
    render.resource::<Engine>().interceptor().worker().set_in_use(is_cpu_bound);
    let is_last = render.resource::<FrameEnd>().is_last;
    if has_captures || is_last || !is_cpu_bound {
        lend(render);
        take_back(render);
    }
    if is_last {
        // When wgpu's queue is dropped it waits only six seconds for the frames in flight, and then panics.
        render.resource::<Backend>().gpu.drain();
    }
}

/// Hands the end of the frame to the worker, unless it has run already.
pub fn lend(render: &mut World) {
    let mut frame_end = render.resource_mut::<FrameEnd>();
    let is_due = std::mem::take(&mut frame_end.is_due);
    let Some(mut ending) = frame_end.at_home.take_if(|_| is_due) else { return };
    let (back, lent) = crossbeam_channel::bounded(1);
    frame_end.lent = Some(lent);
    ending.world.resource_mut::<Frame>().config.clone_from(&render.resource::<Frame>().config);
    let interceptor = render.resource::<Engine>().interceptor().clone();
    move_resources(render, &mut ending.world);
    interceptor.worker().run(TaskKind::Other, move || {
        let Ending { world, schedule } = &mut *ending;
        let outcome = catch_unwind(AssertUnwindSafe(|| schedule.run(world)));
        let _ = back.send((ending, outcome));
    });
}

/// The worker still has the resources.
pub fn is_late(frame_end: Res<FrameEnd>) -> bool {
    frame_end.lent.is_some()
}

pub fn take_back_if_done(render: &mut World) {
    if render.resource::<FrameEnd>().lent.as_ref().is_some_and(|lent| !lent.is_empty()) {
        take_back(render);
    }
}

pub fn take_back(render: &mut World) {
    let lent = render.resource_mut::<FrameEnd>().lent.take();
    let Some((mut ending, outcome)) = lent.and_then(|lent| lent.recv().ok()) else { return };
    move_resources(&mut ending.world, render);
    render.resource_mut::<FrameEnd>().at_home = Some(ending);
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}
