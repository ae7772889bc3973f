//! The threads of a logical device: one per member, and one for the presentation engine.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering::SeqCst},
    thread::{self, JoinHandle},
    time::Instant,
};

use ash::{prelude::VkResult, vk};
use crossbeam_channel::Sender;
use parking_lot::RwLock;

use super::sync::{Fence, Monitor, Point};
use crate::{
    api::export::say, command::Note, objects::device::Device, objects::handle::Wrapped,
    wsi::present::Picture,
};

/// One thread's share of a submission or a present.
#[derive(Default)]
pub(crate) struct Job {
    pub waits: Vec<Point>,
    pub buffers: Vec<vk::CommandBuffer>,
    pub notes: Vec<Note>,
    pub pictures: Vec<Picture>,
    pub signals: Vec<Point>,
    pub fence: Option<Arc<Fence>>,
}

#[derive(Default)]
pub(crate) struct Workers {
    threads: RwLock<Vec<(Sender<Job>, JoinHandle<()>)>>,
}

impl Workers {
    /// Starts a thread per member, then the presentation engine's.
    pub fn start(device: &Arc<Device>) -> VkResult<()> {
        for index in 0..device.members.len() + usize::from(device.engine.is_some()) {
            let (sender, jobs) = crossbeam_channel::unbounded();
            let own = device.clone();
            let thread = thread::Builder::new().name(format!("vklink {index}"));
            let Ok(thread) =
                thread.spawn(move || jobs.into_iter().for_each(|job| work(&own, index, job)))
            else {
                device.workers.stop(&device.monitor);
                return Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY);
            };
            device.workers.threads.write().push((sender, thread));
        }
        Ok(())
    }

    pub fn run(&self, device: &Device, index: usize, job: Job) {
        device.monitor.pending.fetch_add(1, SeqCst);
        // The thread's end of the channel closes only after `stop`.
        let _ = self.threads.read()[index].0.send(job);
    }

    pub fn stop(&self, monitor: &Monitor) {
        monitor.lose();
        for (sender, thread) in std::mem::take(&mut *self.threads.write()) {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn work(device: &Device, index: usize, job: Job) {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        device.monitor.reach(&job.waits)?;
        // SAFETY: the program keeps what it submitted alive until this job signals.
        unsafe {
            if !job.buffers.is_empty() {
                execute(device, index, &job)?;
            }
            job.pictures.iter().try_for_each(|picture| picture.show(device))
        }
    }));
    let Job { signals, fence, notes, pictures, .. } = job;
    drop((notes, pictures));
    if matches!(outcome, Ok(Ok(()))) {
        signals.iter().for_each(Point::signal);
        if let Some(fence) = fence {
            fence.remaining.fetch_sub(1, SeqCst);
        }
    } else {
        device.monitor.lose();
    }
    device.monitor.pending.fetch_sub(1, SeqCst);
    device.monitor.notify();
}

unsafe fn execute(device: &Device, index: usize, job: &Job) -> VkResult<()> {
    let (member, config) = (&device.members[index], &device.shared().config);
    let slowdown = config.slowdown[device.physical[index]];
    thread::sleep(config.delay[device.physical[index]]);

    let mut queue = member.queue.lock();
    device.post.deliver(member, index, &mut queue)?;
    let start = Instant::now();
    member.execute(&mut queue, &job.buffers, Default::default())?;
    thread::sleep(start.elapsed().mul_f32(slowdown - 1.0));

    for (at, note) in job.notes.iter().enumerate() {
        match note {
            Note::QueryWritten(pool, query) => {
                let clock =
                    |ticks: u64| ((u128::from(ticks) * (slowdown * 1024.0) as u128) >> 10) as u64;
                pool.data().collect(member, pool.on(index), *query, clock);
            }
            Note::Layout(slot, vk::ImageLayout::PRESENT_SRC_KHR) => {
                let changes_again = job.notes[at + 1..].iter().any(
                    |later| matches!(later, Note::Layout(other, _) if Arc::ptr_eq(slot, other)),
                );
                if !changes_again {
                    slot.capture(member, index, &mut queue)?;
                }
            }
            Note::QueriesReset(pool, queries) => pool.data().forget(queries.clone()),
            Note::Pass(pass) => say(format_args!("pass device={index} {pass}")),
            _ => {}
        }
    }
    drop(queue);
    for note in &job.notes {
        if let Note::PeerWrite(parcel) = note {
            device.post.send(device, parcel.clone())?;
        }
    }
    Ok(())
}
