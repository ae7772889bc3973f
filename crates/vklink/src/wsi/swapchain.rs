//! Swapchains: the driver's on one member, and images like its own on the others.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use ash::{prelude::VkResult, vk, vk::DeviceGroupPresentModeFlagsKHR as Modes, vk::Handle};
use bumpalo::Bump;
use parking_lot::Mutex;

use super::{
    compose::Texel,
    owner::{self, COPIES, refuse, view_formats},
    surface::{DriverSurface, Surface},
};
use crate::{
    Call,
    hardware::member::Member,
    objects::{
        binding::needs_of_images,
        device::Device,
        handle::{Below, Wrapped},
        image::{self, Image, RealSwapchain},
        lower::Target,
        lower::wrapped,
        memory,
    },
    queue::{
        job::{Address, Job, Lane},
        scheduler::Scheduler,
        sync::Point,
    },
    raw::{find, indices},
    strict::require,
};

wrapped! {
    SwapchainKHR: Arc<Swapchain>,
}

pub(crate) struct Swapchain {
    pub surface: Arc<Surface>,
    pub real: RealSwapchain,
    /// The driver device that owns the real one.
    pub(super) display: Arc<Member>,
    pub modes: Modes,
    pub extent: vk::Extent2D,
    pub(super) texel: Texel,
    /// The surface's modes, and its count of moves, when the swapchain was made.
    surface_modes: Modes,
    surface_moves: u32,
    /// It must outlive the driver's swapchain.
    driver_surface: Arc<DriverSurface>,
    pub slots: Vec<Slot>,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Per image, how the program holds it, if it does.
    pub held: Vec<Option<Held>>,
    /// The semaphores that the driver's acquires signal, each with the end of its last release.
    pub releases: Vec<(vk::Semaphore, Point)>,
    /// The fences for the same, each with whether an acquire has had it since its last reset.
    pub fences: Vec<(vk::Fence, bool)>,
    /// How many presents the driver has taken.
    pub presented: u32,
    /// The id of the last that had one.
    pub presented_id: u64,
    /// Presents that the driver has yet to take, and the queue and the end of the latest.
    pub queued: usize,
    pub latest: Option<(usize, Point)>,
    /// A mask of the queues that have presented it.
    pub presenters: u32,
    /// A thread is in a call on the driver's swapchain, which allows one at a time.
    pub in_driver: bool,
    /// What acquires and presents return from now on.
    pub status: vk::Result,
}

/// An image that the program has acquired.
pub(super) struct Held {
    /// The acquire's device mask.
    pub mask: u32,
    /// Reached when the display has let go of the driver's image.
    pub released: Point,
}

/// One image of a swapchain.
#[derive(Default)]
pub(crate) struct Slot {
    pub image: vk::Image,
    /// The image of the driver's swapchain, on the GPU with the display.
    pub(super) real: vk::Image,
    /// The instances of the members that have no swapchain.
    memory: vk::DeviceMemory,
    /// The driver's semaphores. An image has its own, because nothing tells when a present has used
    /// one. It has one per queue, because the validation layer 1.3.239 can crash on one that moves.
    pub(super) presentable: Vec<vk::Semaphore>,
}

pub(crate) unsafe fn create(
    scheduler: &Arc<Scheduler>,
    info: &vk::SwapchainCreateInfoKHR,
) -> VkResult<vk::SwapchainKHR> {
    let (device, surface) = (&*scheduler.device, info.surface.data());
    let old = (!info.old_swapchain.is_null()).then(|| info.old_swapchain.data());
    if let Some(old) = old {
        old.finish(scheduler);
        old.degrade(vk::Result::ERROR_OUT_OF_DATE_KHR);
    }
    surface.inject(scheduler, Call::CreateSwapchain)?;
    let modes = find::<vk::DeviceGroupSwapchainCreateInfoKHR>(info.p_next)
        .map_or(Modes::LOCAL, |group| group.modes);
    require!(
        device.strict(),
        !modes.is_empty(),
        "VUID-VkDeviceGroupSwapchainCreateInfoKHR-modes-requiredbitmask",
        "modes is zero"
    );
    require!(
        device.strict(),
        modes.as_raw() < 16,
        "VUID-VkDeviceGroupSwapchainCreateInfoKHR-modes-parameter",
        "modes is {:#b}",
        modes.as_raw()
    );
    let texel = Texel::of(info.image_format).ok_or_else(|| refuse("its format is not on offer"))?;
    let surface_moves = surface.moves.load(SeqCst);
    let (real, display, driver_surface) =
        owner::create(scheduler, surface, info, old.map(|old| (old.real, &old.driver_surface)))?;
    let mut swapchain = Swapchain {
        texel,
        real,
        display,
        surface: surface.clone(),
        modes,
        extent: info.image_extent,
        surface_modes: super::modes::of_surfaces(device),
        surface_moves,
        driver_surface,
        slots: Vec::new(),
        state: Mutex::default(),
    };
    *surface.last_extent.lock() = info.image_extent;
    swapchain.add_images(scheduler, info).inspect_err(|_| swapchain.destroy(scheduler))?;
    Ok(device.adopt(Below::default(), Arc::new(swapchain)))
}

/// Creates an image that will be bound to a swapchain's.
pub(crate) unsafe fn create_alias(
    device: &Device,
    info: &vk::ImageCreateInfo,
    swapchain: &Swapchain,
) -> VkResult<vk::Image> {
    image::create(device, &info.usage(info.usage | COPIES), Some(swapchain.real))
}

impl Swapchain {
    unsafe fn add_images(
        &mut self,
        scheduler: &Arc<Scheduler>,
        info: &vk::SwapchainCreateInfoKHR,
    ) -> VkResult<()> {
        let (device, mut formats) = (&*scheduler.device, view_formats(info));
        let mut like = vk::ImageCreateInfo {
            queue_family_index_count: info.queue_family_index_count,
            p_queue_family_indices: info.p_queue_family_indices,
            ..Default::default()
        }
        .flags(vk::ImageCreateFlags::ALIAS)
        .image_type(vk::ImageType::TYPE_2D)
        .format(info.image_format)
        .extent(self.extent.into())
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .sharing_mode(info.image_sharing_mode)
        .usage(info.image_usage | COPIES);
        if let Some(formats) = &mut formats {
            like.flags |=
                vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE;
            like = like.push_next(formats);
        }
        let (display, others) = (self.display.clone(), self.others(device));
        for real in display.swapchains.get_swapchain_images(self.real.raw)? {
            let mut own = Image::new(&like, false);
            own.shared_on = others;
            let image: vk::Image = device.adopt(Below::default(), own);
            indices(device.all() & !others).for_each(|owner| image.set_on(owner, real));
            self.slots.push(Slot { image, real, ..Slot::default() });
            self.state.get_mut().held.push(None);
            let last = self.slots.len() - 1;
            for _ in &scheduler.queues {
                let semaphore = display.device.create_semaphore(&Default::default(), None)?;
                self.slots[last].presentable.push(semaphore);
            }
            self.slots[last].add_instances(scheduler, &like, others)?;
        }
        Ok(())
    }

    /// The members that do not own the driver's swapchain.
    fn others(&self, device: &Device) -> u32 {
        device.all() & !(1 << self.real.device)
    }

    pub unsafe fn bind_alias(
        &self,
        device: &Device,
        info: &vk::BindImageMemoryInfo,
        index: u32,
    ) -> VkResult<()> {
        let exists = require!(
            device.strict(),
            (index as usize) < self.slots.len(),
            "VUID-VkBindImageMemorySwapchainInfoKHR-imageIndex-01644",
            "there is no image {index}"
        );
        if !exists {
            return Err(vk::Result::ERROR_UNKNOWN);
        }
        image::note_binding(device, info, Some(device.all()));
        device.each(|below, to| {
            let mut real = vk::BindImageMemorySwapchainInfoKHR::default()
                .swapchain(self.real.raw)
                .image_index(index);
            let info = vk::BindImageMemoryInfo::default().image(to.value(info.image));
            below.bind_image_memory2(&[if to.device == self.real.device {
                info.push_next(&mut real)
            } else {
                info.memory(self.slots[index as usize].memory.data().backing(device, to.device)?)
            }])
        })
    }

    /// Waits until the driver is done with every present.
    pub(super) unsafe fn finish(&self, scheduler: &Arc<Scheduler>) {
        let Some((_, presented)) = self.state.lock().latest.take() else { return };
        let presenters = std::mem::take(&mut self.state.lock().presenters);
        for queue in indices(presenters) {
            let member = self.display.clone();
            let mut job =
                Job { waits: [presented.clone()].into_iter().collect(), ..Job::default() };
            job.host_task = Some(Box::new(move |queue| member.device.queue_wait_idle(queue)));
            let idle = job.done();
            scheduler.run([(Address { device: self.real.device, queue }, Lane::Presents, job)]);
            if scheduler.wait(u64::MAX, || idle.reached()).is_err() {
                // A lost group runs no host task, but this member may be well, and still presenting.
                // The lock stands for its queues, which have no work left to wait for.
                let _ = scheduler.change(|| self.display.device.device_wait_idle());
            }
        }
    }

    pub unsafe fn destroy(&self, scheduler: &Arc<Scheduler>) {
        self.finish(scheduler);
        let device = &*scheduler.device;
        let (display, owner) = (&self.display, device.all() & !self.others(device));
        let releases = std::mem::take(&mut self.state.lock().releases);
        // On a lost device this ends once no driver is busy.
        let _ = scheduler.wait(u64::MAX, || releases.iter().all(|it| it.1.reached()));
        releases.iter().for_each(|it| display.device.destroy_semaphore(it.0, None));
        for (fence, is_used) in std::mem::take(&mut self.state.lock().fences) {
            const ONE_SECOND: u64 = 1_000_000_000;
            if is_used {
                let _ = display.device.wait_for_fences(&[fence], true, ONE_SECOND);
            }
            display.device.destroy_fence(fence, None);
        }
        for slot in &self.slots {
            indices(owner).for_each(|owner| slot.image.set_on(owner, vk::Image::null()));
            device.destroy(slot.image, |below, image| below.destroy_image(image, None));
            memory::free(device, slot.memory);
            slot.presentable.iter().for_each(|&it| display.device.destroy_semaphore(it, None));
        }
        display.swapchains.destroy_swapchain(self.real.raw, None);
    }

    pub fn status(&self, device: &Device) -> vk::Result {
        if super::modes::of_surfaces(device) != self.surface_modes
            || self.surface.moves.load(SeqCst) != self.surface_moves
        {
            self.degrade(vk::Result::SUBOPTIMAL_KHR);
        }
        self.surface.alive().err().unwrap_or(self.state.lock().status)
    }

    pub fn degrade(&self, status: vk::Result) {
        let mut state = self.state.lock();
        if state.status.as_raw() >= 0 {
            state.status = status;
        }
    }

    /// As [`absorb`](Self::absorb), for an error of the driver's own. A surface that is lost almost at once
    /// was never the GPU's to show: on an X11 laptop in NVIDIA mode, Intel's driver claims it and then
    /// loses it (kvark/blade#205). The program is then told to make a new swapchain, which another GPU gets.
    pub(super) unsafe fn absorb_from_driver(&self, error: vk::Result) -> VkResult<()> {
        /// A driver may queue this many presents before it hears that the first has failed.
        const UNPROVEN_PRESENTS: u32 = 16;
        let has_moved = error == vk::Result::ERROR_SURFACE_LOST_KHR
            && self.state.lock().presented < UNPROVEN_PRESENTS
            && self.surface.move_from(self.display.physical);
        self.absorb(Err(if has_moved { vk::Result::ERROR_OUT_OF_DATE_KHR } else { error }))
    }

    /// Keeps a result that describes the swapchain as its status, and passes on any other.
    pub fn absorb(&self, result: VkResult<()>) -> VkResult<()> {
        use vk::Result as R;
        match result {
            Err(
                status @ (R::SUBOPTIMAL_KHR
                | R::ERROR_OUT_OF_DATE_KHR
                | R::ERROR_SURFACE_LOST_KHR
                | R::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT),
            ) => {
                self.degrade(status);
                Ok(())
            }
            other => other,
        }
    }
}

impl Slot {
    unsafe fn add_instances(
        &mut self,
        scheduler: &Arc<Scheduler>,
        like: &vk::ImageCreateInfo,
        devices: u32,
    ) -> VkResult<()> {
        if devices == 0 {
            return Ok(());
        }
        let (device, arena) = (&*scheduler.device, Bump::new());
        for index in indices(devices) {
            let info =
                image::describe_instance(device, like, &Target { device: index, arena: &arena });
            self.image.set_on(index, device.members[index].device.create_image(&info, None)?);
        }
        let needs = needs_of_images(device, devices, false, |index, member| {
            member.device.get_image_memory_requirements(self.image.on(index))
        });
        let mut instances = vk::MemoryAllocateFlagsInfo::default()
            .flags(vk::MemoryAllocateFlags::DEVICE_MASK)
            .device_mask(devices);
        let allocation = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(needs.memory_type_bits.trailing_zeros())
            .push_next(&mut instances);
        self.memory = memory::allocate(device, &allocation)?;
        scheduler.poison(self.memory.data())?;
        indices(devices).try_for_each(|index| {
            let backing = self.memory.data().backing(device, index)?;
            device.members[index].device.bind_image_memory(self.image.on(index), backing, 0)
        })
    }
}
