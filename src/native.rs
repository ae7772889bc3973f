//! Drawing with your own ash commands, with no `bevy_render` and no wgpu.
//!
//! Implement [`Painter`] and add it with [`PainterPlugin`]. For each camera the plugin begins a render
//! pass, sets the device mask, the viewport and each device's scissor, and calls your painter.

use std::{cell::Cell, marker::PhantomData, sync::Arc};

use ash::vk;
use bevy_app::{App, Plugin};
use bevy_ecs::{entity::Entity, error::BevyError, resource::Resource, world::World};
use bevy_math::{URect, UVec2};
use device_group_vulkan::{canvas::Passes, commands::Commands, gpu::Gpu};

use crate::{DeviceMask, DeviceRenderAreas};

/// Draws cameras with Vulkan commands.
///
/// The plugin makes the painter before the first frame, and again after a lost device. It drops the
/// painter only when the devices are idle, so `Drop` may destroy its objects.
pub trait Painter: Sized + Send + Sync + 'static {
    /// Creates pipelines and resources. An error stops the app with its text.
    fn new(gpu: &GroupDevice) -> Result<Self, BevyError>;

    /// Copies what [`draw`](Self::draw) needs from the game's world. Runs on the main thread, once
    /// per frame.
    fn extract(&mut self, world: &mut World);

    /// Records one camera. Runs on the render thread, and a panic in it resumes on the main thread.
    fn draw(&mut self, pass: &CameraPass<'_>);
}

/// Adds a [`Painter`]. Several painters draw in the order in which they were added.
#[derive(Debug)]
pub struct PainterPlugin<P>(PhantomData<fn() -> P>);

impl<P> Default for PainterPlugin<P> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<P: Painter> Plugin for PainterPlugin<P> {
    fn build(&self, app: &mut App) {
        app.world_mut().get_resource_or_init::<Recipes>().add::<P>();
    }
}

/// The logical device over the group. A clone keeps the device alive.
#[derive(Clone)]
pub struct GroupDevice {
    pub(crate) passes: Arc<Passes>,
    pub(crate) gpu: Arc<Gpu>,
}

impl GroupDevice {
    /// The logical device: Vulkan 1.2 or later, with no optional feature but timeline semaphores.
    /// Its queues are the plugin's; do not submit to them or wait on them.
    pub fn device(&self) -> &ash::Device {
        &self.gpu.device
    }

    /// The instance that the device belongs to.
    pub fn instance(&self) -> &ash::Instance {
        &self.gpu.group.instance.raw
    }

    /// The group's physical devices, by device index.
    pub fn physical_devices(&self) -> &[vk::PhysicalDevice] {
        &self.gpu.group.devices
    }

    /// The render pass to create pipelines for: one subpass, with one single-sampled sRGB colour
    /// attachment and a depth attachment that each camera clears to 0. Make the viewport and the
    /// scissor dynamic.
    pub fn render_pass(&self) -> vk::RenderPass {
        *self.passes.clearing
    }
}

impl std::fmt::Debug for GroupDevice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("GroupDevice").field(&self.gpu).finish()
    }
}

/// One camera's render pass, begun and ready for drawing commands.
///
/// Leave the scissor alone: it is what keeps each device in its area.
///
/// Vulkan lets only one thread at a time record into a command buffer, so a pass cannot be shared:
///
/// ```compile_fail,E0277
/// fn draw(pass: &bevy_device_group::native::CameraPass) {
///     std::thread::scope(|threads| drop(threads.spawn(|| pass.for_each_device(drop))));
/// }
/// ```
#[non_exhaustive]
pub struct CameraPass<'a> {
    /// The camera's entity in the game's world.
    pub camera: Entity,
    /// The window that it draws to.
    pub window: Entity,
    /// The window's size in physical pixels.
    pub window_size: UVec2,
    /// The camera's viewport, which is already set.
    pub viewport: URect,
    /// Each device's part of the viewport.
    pub areas: DeviceRenderAreas,
    pub(crate) commands: Commands<'a>,
    pub(crate) mask: DeviceMask,
    /// Keeps it from being `Sync`.
    pub(crate) _one_thread: PhantomData<Cell<()>>,
}

impl CameraPass<'_> {
    /// The device to record with.
    pub fn device(&self) -> &ash::Device {
        self.commands.device()
    }

    /// The command buffer. What you record runs on every device that has an area.
    pub fn command_buffer(&self) -> vk::CommandBuffer {
        self.commands.raw()
    }

    /// Calls `record` with each drawing device's index. What it records runs on that device alone.
    /// Vulkan shares all state but the viewport and the scissor, so follow each change with its draw.
    pub fn for_each_device(&self, mut record: impl FnMut(usize)) {
        for device in self.mask.iter() {
            // SAFETY: the mask is that of the render pass.
            unsafe { self.commands.on(DeviceMask::only(device)) };
            record(device);
        }
        // SAFETY: the same.
        unsafe { self.commands.on(self.mask) };
    }
}

pub(crate) trait AnyPainter: Send + Sync {
    fn extract(&mut self, world: &mut World);
    fn draw(&mut self, pass: &CameraPass);
}

impl<P: Painter> AnyPainter for P {
    fn extract(&mut self, world: &mut World) {
        Painter::extract(self, world);
    }

    fn draw(&mut self, pass: &CameraPass) {
        Painter::draw(self, pass);
    }
}

/// How to make each of the game's painters.
#[derive(Resource, Default, Clone)]
pub(crate) struct Recipes(pub Vec<fn(&GroupDevice) -> Result<Box<dyn AnyPainter>, BevyError>>);

impl Recipes {
    fn add<P: Painter>(&mut self) {
        self.0.push(|gpu| Ok(Box::new(P::new(gpu)?)));
    }
}
