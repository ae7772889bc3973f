//! Submitting to a queue.

use crate::queue::submit::*;
use crate::{api::export::slice, objects::handle::Wrapped};
use ash::vk;

commands! { commands:
    PFN_vkQueueSubmit(queue, count, infos, fence) => submit(queue.data(), slice(infos, count), fence, |batch, info| batch.read(info));
    PFN_vkQueueSubmit2(queue, count, infos, fence) => submit(queue.data(), slice(infos, count), fence, |batch, info| batch.read2(info));
    PFN_vkQueueBindSparse(_queue, _count, _infos, _fence) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
}
