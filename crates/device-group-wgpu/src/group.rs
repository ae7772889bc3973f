//! A wgpu device on a group, for a program that has no renderer of ours.

use std::{collections::VecDeque, fmt};

use device_group_engine::Output;
use device_group_plan::{
    DeviceGroupError, DeviceSelection, PassStatus, SplitAxis,
    balance::Balancer,
    layout::{Areas, Shares, full},
    rect::UVec2,
};
use device_group_vulkan::group::Instance;
use parking_lot::Mutex;

use crate::{
    renderer::{self, Opened},
    wgpu,
};

/// Several GPUs as one `wgpu::Device`.
pub struct DeviceGroup {
    opened: Opened,
    instance: wgpu::Instance,
    balance: Mutex<Balance>,
}

#[derive(Default)]
struct Balance {
    balancer: Balancer,
    /// Those of the frame that has begun.
    shares: Option<Shares>,
    /// The last batch and the shares of each frame whose timings have yet to come in.
    in_flight: VecDeque<(u64, Option<Shares>)>,
}

impl DeviceGroup {
    /// Opens the group that `selection` chooses, as `Adapter::request_device` opens one GPU.
    ///
    /// # Errors
    /// If there is no such group, or it lacks a feature or a limit that `description` asks for.
    pub fn open(
        selection: DeviceSelection,
        description: &wgpu::DeviceDescriptor,
    ) -> Result<Self, DeviceGroupError> {
        let (group, flags) = (
            Instance::new(selection)?.select(selection)?,
            wgpu::InstanceFlags::from_env_or_default(),
        );
        let instance = renderer::instance(&group, flags, Default::default())?;
        // SAFETY: the instance has just been made for this group.
        let opened = unsafe {
            renderer::open(&instance, group, flags, "the descriptor", |_, _| description.clone())
        }?;
        Ok(Self { opened, instance, balance: Mutex::default() })
    }

    /// The instance, on which a window's surface is made.
    pub fn instance(&self) -> &wgpu::Instance {
        &self.instance
    }

    /// The adapter, which has what all the GPUs have.
    pub fn adapter(&self) -> &wgpu::Adapter {
        &self.opened.adapter
    }

    /// The device. Whatever is made on it has an instance on each GPU.
    pub fn device(&self) -> &wgpu::Device {
        &self.opened.device
    }

    /// The queue, which runs each submission on the GPUs that need its results.
    pub fn queue(&self) -> &wgpu::Queue {
        &self.opened.queue
    }

    /// The GPUs' names.
    pub fn gpus(&self) -> &[String] {
        &self.opened.interceptor.gpu().group.names
    }

    /// Splits `target` into a stripe for each GPU, as wide as that GPU has been measured to be fast. Until
    /// [`end_frame`](Self::end_frame), each runs only what its stripe needs. Without this call, each runs everything.
    pub fn begin_frame(&self, target: &wgpu::Texture) {
        let (mut balance, all) = (self.balance.lock(), self.opened.interceptor.gpu().all());
        let (size, shares) =
            (UVec2::new(target.width(), target.height()), balance.balancer.shares(all));
        let cells = Areas::stripes(full(size), SplitAxis::Rows, all, &shares).cells().collect();
        let output = renderer::image_of(target).map(|image| {
            (ash::vk::Handle::as_raw(image), Output { size, cells, cameras: Vec::new() })
        });
        balance.shares = Some(shares);
        let mut executor = self.opened.interceptor.executor_for_planning();
        let plan = executor.begin_frame();
        (plan.drawing, plan.needed, plan.is_split) = (all, all, true);
        plan.outputs.extend(output);
        plan.find_largest();
        executor.set_timing(true, false);
    }

    /// Ends the frame after its last submission, and tells how each of its passes ran.
    ///
    /// # Errors
    /// If the group has failed, as when a GPU is lost. Nothing that is submitted is run after that.
    pub fn end_frame(&self) -> Result<Vec<PassStatus>, DeviceGroupError> {
        let (Opened { interceptor, exchange, .. }, balance) =
            (&self.opened, &mut *self.balance.lock());
        let passes = interceptor.end_frame()?.passes;
        interceptor.failure().cloned().map_or(Ok(()), Err)?;
        let mut exchange = exchange.lock();
        exchange.end_frame()?;
        let recorder = &mut exchange.draw;
        balance.in_flight.push_back((recorder.submitted().serial, balance.shares.take()));
        recorder.retire()?;
        while let Some((last, shares)) =
            balance.in_flight.pop_front_if(|frame| frame.0 <= recorder.retired())
        {
            let (count, mut busy) =
                (recorder.spans.partition_point(|span| span.serial <= last), Shares::default());
            recorder.spans.drain(..count).for_each(|span| busy[span.device] += span.seconds);
            shares
                .filter(|_| count > 0)
                .iter()
                .for_each(|shares| balance.balancer.observe(shares, &busy));
        }
        Ok(passes)
    }
}

impl fmt::Debug for DeviceGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DeviceGroup").field(&self.gpus()).finish()
    }
}
