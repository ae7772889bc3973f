//! Shaders and pipelines.

use std::{ffi::c_void, panic::resume_unwind, thread};

use ash::{prelude::VkResult, vk};
use bumpalo::Bump;

use super::lower::wrapped;
use super::{device::Device, lower::Target, spirv};
use crate::raw::{find, slice};

wrapped! {
    Pipeline: (),
    PipelineLayout: (),
    ShaderModule: (),
}

pub(crate) unsafe fn create_module(
    device: &Device,
    info: &vk::ShaderModuleCreateInfo,
) -> VkResult<vk::ShaderModule> {
    refuse_addresses(device, info)?;
    device.replicate(
        (),
        |member, to| {
            let info = to.value(*info);
            let unnamed = || spirv::without_names(slice(info.p_code, (info.code_size / 4) as u32));
            let code = member.gpu.quirks.rejects_debug_names.then(unnamed);
            member
                .device
                .create_shader_module(&code.as_ref().map_or(info, |it| info.code(it)), None)
        },
        |below, module| below.destroy_shader_module(module, None),
    )
}

/// A shader would take a group address for its own member's.
unsafe fn refuse_addresses(device: &Device, info: &vk::ShaderModuleCreateInfo) -> VkResult<()> {
    let code = slice(info.p_code, (info.code_size / 4) as u32);
    if device.addresses.is_some() && spirv::follows_addresses(code) {
        crate::raw::say(format_args!(
            "a shader cannot follow a device address on several devices: bind the buffer or the \
             acceleration structure to a descriptor"
        ));
        return Err(vk::Result::ERROR_INVALID_SHADER_NV);
    }
    Ok(())
}

/// Deriving is a hint, and its index would point into a batch that is taken apart here.
pub(crate) fn plain(flags: vk::PipelineCreateFlags) -> vk::PipelineCreateFlags {
    flags & !vk::PipelineCreateFlags::DERIVATIVE
}

type Made = Result<Vec<vk::Pipeline>, (Vec<vk::Pipeline>, vk::Result)>;

/// Lends what the program passed to a call to other threads, for the length of that call.
struct Lent<T>(T);

// SAFETY: only `side_by_side` makes one, and its caller has promised that the threads may share the closure.
unsafe impl<T> Sync for Lent<T> {}

impl<T> Lent<T> {
    fn get(&self) -> &T {
        &self.0
    }
}

/// Calls `compile` for every device at once, because each call can take a core for a long time.
///
/// # Safety
/// `compile` must be sound to call from several threads at once, each with an index of its own. It need not be
/// `Sync`, because the program's structures hold raw pointers.
unsafe fn side_by_side<R: Send>(count: usize, compile: impl Fn(usize) -> R) -> Vec<R> {
    let compile = &Lent(compile);
    thread::scope(|scope| {
        let start = |index| {
            let builder = thread::Builder::new().name("vklink compile".into());
            (index, builder.spawn_scoped(scope, move || compile.get()(index)))
        };
        let others: Vec<_> = (1..count).map(start).collect();
        let first = compile.get()(0);
        let others = others.into_iter().map(|(index, thread)| match thread {
            Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Err(_) => compile.get()(index),
        });
        [first].into_iter().chain(others).collect()
    })
}

/// `head` gives a create info's flags and its chain.
pub(crate) unsafe fn create_all<Info: Copy>(
    device: &Device,
    infos: &[Info],
    out: *mut vk::Pipeline,
    head: impl Fn(&Info) -> (vk::PipelineCreateFlags, *const c_void),
    create: impl Fn(&ash::Device, &Target, Info) -> Made,
) -> VkResult<()> {
    out.write_bytes(0, infos.len());
    let mut result = Ok(());
    for (index, info) in infos.iter().enumerate() {
        let (flags, chain) = head(info);
        if flags.contains(vk::PipelineCreateFlags::VIEW_INDEX_FROM_DEVICE_INDEX)
            && device.members.len() > 1
        {
            crate::raw::say(format_args!(
                "VK_PIPELINE_CREATE_VIEW_INDEX_FROM_DEVICE_INDEX_BIT is not supported"
            ));
            return Err(vk::Result::ERROR_UNKNOWN);
        }
        let compile = |index: usize| {
            let to = Target { device: index, arena: &Bump::new() };
            let made = create(&device.members[index].device, &to, *info);
            made.map(|made| made[0]).map_err(|(_, error)| error)
        };
        // Every driver would write its feedback to the same place.
        let made = match find::<vk::PipelineCreationFeedbackCreateInfo>(chain) {
            Some(_) => (0..device.members.len()).map(compile).collect(),
            // Each thread only reads the program's structures, and calls a driver device of its own.
            None => side_by_side(device.members.len(), compile),
        };
        let made = device.adopt_all((), made.into_iter(), |below, pipeline| {
            below.destroy_pipeline(pipeline, None)
        });
        match made {
            Ok(pipeline) => *out.add(index) = pipeline,
            Err(error) if flags.contains(vk::PipelineCreateFlags::EARLY_RETURN_ON_FAILURE) => {
                return Err(error);
            }
            Err(error) => result = Err(error),
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, time::Duration};

    use super::*;

    #[test]
    fn each_member_compiles_while_the_others_do() {
        let (started, (tell, told)) = (std::sync::Barrier::new(3), mpsc::channel());
        thread::spawn(move || {
            // SAFETY: the closure is `Sync`.
            tell.send(unsafe { side_by_side(3, |index| (started.wait(), index).1) })
        });
        assert_eq!(told.recv_timeout(Duration::from_secs(60)), Ok(vec![0, 1, 2]));
    }
}
