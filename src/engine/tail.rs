//! The end of a frame, which runs on the [worker](super::worker) beside the start of the next.
//!
//! Bevy's render thread is what limits most games that the CPU limits. So once wgpu has submitted, the
//! resources that presenting needs are lent to a small world, and taken back only for the next plan.
//! If the worker is late, that plan is made after the encoding, which does not depend on it.
//!
//! ```text
//! render thread | plan n | encode n | extract, prepare n+1 | plan n+1 | encode n+1 |
//! worker                            | record n | present n |                       | record n+1
//! ```

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::atomic::Ordering::SeqCst,
};

use bevy_app::AppExit;
use bevy_ecs::{component::Mutable, prelude::*, schedule::SingleThreadedExecutor};
use bevy_render::Extract;
use crossbeam_channel::Receiver;

use super::{
    frame::{self, Engine},
    worker::Kind,
};
use crate::{
    plan::tune::Limit,
    render::{
        self, Measurements,
        backend::Backend,
        extract::Frame,
        negotiate::Plans,
        present::Canvases,
        report::{self, Outbox},
    },
};

struct Ending {
    world: World,
    schedule: Schedule,
}

#[derive(Resource)]
pub struct Tail {
    at_home: Option<Box<Ending>>,
    lent: Option<Receiver<(Box<Ending>, std::thread::Result<()>)>>,
    /// This frame has yet to be ended.
    is_due: bool,
    /// The game has asked to exit.
    is_last: bool,
}

impl Tail {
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

impl Drop for Tail {
    fn drop(&mut self) {
        // The swapchains must go before their windows do.
        let _ = self.lent.take().map(|lent| lent.recv());
    }
}

/// Whatever uses these runs only where the `Backend` is. Swapping is much the faster way to move.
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

pub fn extract_exit(mut tail: ResMut<Tail>, exits: Extract<Res<Messages<AppExit>>>) {
    tail.is_last = !exits.is_empty();
}

/// Ends the frame before its report is sent, unless the next would gain by starting early.
pub fn end_now_if_due(render: &mut World) {
    // A game may run no render graph.
    take_back(render);
    render.resource_mut::<Tail>().is_due = true;
    let has_captures = !render.resource::<Frame>().captures.is_empty();
    let is_cpu_bound = render.resource::<Measurements>().limit() == Limit::Cpu;
    render.resource::<Engine>().shim.worker.is_in_use.store(is_cpu_bound, SeqCst);
    let is_last = render.resource::<Tail>().is_last;
    if has_captures || is_last || !is_cpu_bound {
        lend(render);
        take_back(render);
    }
    if is_last {
        // When wgpu's queue is dropped it waits only six seconds for the frames in flight, and then panics.
        render.resource::<Backend>().gpu.drain();
    }
}

pub fn lend(render: &mut World) {
    let mut tail = render.resource_mut::<Tail>();
    let is_due = std::mem::take(&mut tail.is_due);
    let Some(mut ending) = tail.at_home.take_if(|_| is_due) else { return };
    let (back, lent) = crossbeam_channel::bounded(1);
    tail.lent = Some(lent);
    ending.world.resource_mut::<Frame>().config.clone_from(&render.resource::<Frame>().config);
    let shim = render.resource::<Engine>().shim.clone();
    move_resources(render, &mut ending.world);
    shim.worker.run(Kind::Other, move || {
        let Ending { world, schedule } = &mut *ending;
        let outcome = catch_unwind(AssertUnwindSafe(|| schedule.run(world)));
        let _ = back.send((ending, outcome));
    });
}

/// The worker still has the resources.
pub fn is_late(tail: Res<Tail>) -> bool {
    tail.lent.is_some()
}

pub fn take_back_if_done(render: &mut World) {
    if render.resource::<Tail>().lent.as_ref().is_some_and(|lent| !lent.is_empty()) {
        take_back(render);
    }
}

pub fn take_back(render: &mut World) {
    let lent = render.resource_mut::<Tail>().lent.take();
    let Some((mut ending, outcome)) = lent.and_then(|lent| lent.recv().ok()) else { return };
    move_resources(&mut ending.world, render);
    render.resource_mut::<Tail>().at_home = Some(ending);
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}
