//! Shaders, pipelines and their caches.

use ash::{prelude::VkResult, vk};

use super::{device::Device, lower::Target};

/// Deriving is a hint, and its index would point into a batch that is taken apart here.
pub(crate) fn plain(flags: vk::PipelineCreateFlags) -> vk::PipelineCreateFlags {
    flags & !vk::PipelineCreateFlags::DERIVATIVE
}

type Made = Result<Vec<vk::Pipeline>, (Vec<vk::Pipeline>, vk::Result)>;

pub(crate) unsafe fn create_all<Info: Copy>(
    device: &Device,
    infos: &[Info],
    out: *mut vk::Pipeline,
    flags: impl Fn(&Info) -> vk::PipelineCreateFlags,
    create: impl Fn(&ash::Device, &Target, Info) -> Made,
) -> VkResult<()> {
    out.write_bytes(0, infos.len());
    let mut result = Ok(());
    for (index, info) in infos.iter().enumerate() {
        if flags(info).contains(vk::PipelineCreateFlags::VIEW_INDEX_FROM_DEVICE_INDEX)
            && device.members.len() > 1
        {
            crate::raw::say(format_args!(
                "VK_PIPELINE_CREATE_VIEW_INDEX_FROM_DEVICE_INDEX_BIT is not supported"
            ));
            return Err(vk::Result::ERROR_UNKNOWN);
        }
        let made = device.replicate(
            (),
            |member, to| {
                create(&member.device, to, *info).map(|made| made[0]).map_err(|(_, error)| error)
            },
            |below, pipeline| below.destroy_pipeline(pipeline, None),
        );
        match made {
            Ok(pipeline) => *out.add(index) = pipeline,
            Err(error)
                if flags(info).contains(vk::PipelineCreateFlags::EARLY_RETURN_ON_FAILURE) =>
            {
                return Err(error);
            }
            Err(error) => result = Err(error),
        }
    }
    result
}
