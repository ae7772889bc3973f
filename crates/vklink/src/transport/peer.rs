//! Copies into another device's memory.
//!
//! The sender copies to host memory and, before it signals, posts a parcel. The owner unpacks its
//! parcels before each batch, after that batch's waits. An owner that waited for the sender thus
//! sees the data, one that did not may miss it, and the sender never waits for the owner.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use crate::{
    MAX_DEVICES,
    hardware::member::{Member, Queue},
    objects::device::Device,
    transport::host::{HostBuffer, Pages},
};

/// Host memory that one device writes and another reads.
pub(crate) struct Crossing {
    route: (usize, usize),
    pub sender: HostBuffer,
    receiver: HostBuffer,
}

/// The owner's half of a copy, in the driver's handles.
pub(crate) enum Unpack {
    Buffer(vk::Buffer, Vec<vk::BufferCopy>),
    Image(vk::Image, vk::ImageLayout, vk::BufferImageCopy),
}

pub(crate) struct Parcel {
    pub crossing: Arc<Crossing>,
    pub unpack: Unpack,
}

#[derive(Default)]
pub(crate) struct Post {
    inboxes: [Mutex<Vec<Arc<Parcel>>>; MAX_DEVICES],
    /// Held while parcels are out of their inbox but not yet unpacked.
    unpacking: [Mutex<()>; MAX_DEVICES],
    crossings: Mutex<Vec<Arc<Crossing>>>,
}

/// An owner that runs nothing gets its parcels unpacked for it when this many have piled up.
const FULL_INBOX: usize = 256;

impl Post {
    pub unsafe fn crossing(
        &self,
        device: &Device,
        from: usize,
        to: usize,
        size: u64,
    ) -> VkResult<Arc<Crossing>> {
        let mut all = self.crossings.lock();
        let free = |c: &Arc<Crossing>| c.route == (from, to) && Arc::strong_count(c) == 1;
        if let Some(found) = all.iter().find(|c| free(c) && c.sender.pages.len() as u64 >= size) {
            return Ok(found.clone());
        }
        all.retain(|too_small| !free(too_small));
        let pages =
            Arc::new(Pages::new(size.next_power_of_two(), device.members[from].import_alignment)?);
        let crossing = Arc::new(Crossing {
            route: (from, to),
            sender: HostBuffer::new(&device.members[from], pages.clone())?,
            receiver: HostBuffer::new(&device.members[to], pages)?,
        });
        all.push(crossing.clone());
        Ok(crossing)
    }

    pub unsafe fn send(&self, device: &Device, parcel: Arc<Parcel>) -> VkResult<()> {
        let owner = parcel.crossing.route.1;
        let mut inbox = self.inboxes[owner].lock();
        inbox.push(parcel);
        let full = inbox.len() >= FULL_INBOX;
        drop(inbox);
        if full {
            self.deliver(&device.members[owner], owner, &mut device.members[owner].queue.lock())
        } else {
            Ok(())
        }
    }

    pub unsafe fn deliver(&self, member: &Member, index: usize, queue: &mut Queue) -> VkResult<()> {
        let _unpacking = self.unpacking[index].lock();
        let parcels = std::mem::take(&mut *self.inboxes[index].lock());
        if parcels.is_empty() {
            return Ok(());
        }
        member.run(queue, Default::default(), |commands| {
            for parcel in &parcels {
                let (below, source) = (&member.device, parcel.crossing.receiver.buffer);
                match &parcel.unpack {
                    Unpack::Buffer(buffer, regions) => {
                        below.cmd_copy_buffer(commands, source, *buffer, regions)
                    }
                    Unpack::Image(image, layout, region) => below.cmd_copy_buffer_to_image(
                        commands,
                        source,
                        *image,
                        *layout,
                        &[*region],
                    ),
                }
                // A later parcel may overwrite this one.
                let (stage, write) =
                    (vk::PipelineStageFlags::TRANSFER, vk::AccessFlags::TRANSFER_WRITE);
                let barrier =
                    vk::MemoryBarrier::default().src_access_mask(write).dst_access_mask(write);
                below.cmd_pipeline_barrier(
                    commands,
                    stage,
                    stage,
                    Default::default(),
                    &[barrier],
                    &[],
                    &[],
                );
            }
        })
    }
}

impl Device {
    /// Unpacks every parcel. To the program those copies are finished, so it may free their targets.
    pub unsafe fn settle_peer_writes(&self) {
        for (index, member) in self.members.iter().enumerate() {
            let waiting = {
                let _unpacking = self.post.unpacking[index].lock();
                !self.post.inboxes[index].lock().is_empty()
            };
            if waiting && self.post.deliver(member, index, &mut member.queue.lock()).is_err() {
                self.monitor.lose();
            }
        }
    }
}
