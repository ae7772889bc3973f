//! One logical device as wgpu uses it: the state behind the hooks, and how they find it.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, OnceLock, Weak},
    time::{Duration, Instant},
};

use ash::{ext::debug_utils, vk};
use device_group_plan::DeviceGroupError;
use device_group_vulkan::{
    Result, exchange::Exchange, gpu::Gpu, image::Image, own_window::OwnWindow,
};
use parking_lot::{Mutex, MutexGuard, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    allocations::Allocations, known_structures::KnownStructures, progress::Progress,
    staging::Staging,
};
use crate::{
    command::Command,
    execute::{Executor, FrameStats, TaskKind, Worker},
    geometry,
    track::{Change, Object},
    transfer::CompileWgsl,
};

/// The devices are not kept waiting by a game that submits without a pause.
const MAX_IN_A_BATCH: usize = 4;

/// A Vulkan call carries no context but its handles, so this leads from a handle to its owner.
static DEVICES: RwLock<Vec<(vk::Device, vk::Queue, Weak<Interceptor>)>> = RwLock::new(Vec::new());

/// An image that wgpu takes for a swapchain's.
struct Canvas {
    /// Where it is shown, if that is a window of the game's own. It is locked before all else.
    window: Option<Arc<Mutex<OwnWindow>>>,
    image: Image,
}

/// The semaphores in a submission that are not wgpu's, each with its value, and its fence.
pub struct GamesSignals {
    pub waits: Vec<(vk::Semaphore, u64)>,
    pub signals: Vec<(vk::Semaphore, u64)>,
    pub fence: vk::Fence,
}

/// The state behind the hooks of one device. To avoid deadlock, lock its fields in their order
/// here.
pub struct Interceptor {
    worker: Worker,
    executor: Mutex<Executor>,
    journal: Mutex<Vec<Change>>,
    exchange: Arc<Mutex<Exchange>>,
    progress: Mutex<Progress>,
    staging: Staging,
    canvases: Mutex<FxHashMap<vk::Image, Canvas>>,
    /// The canvases that wgpu has presented this frame.
    presented: Mutex<Vec<vk::Image>>,
    structures: Mutex<KnownStructures>,
    wgpus_semaphores: Mutex<FxHashSet<vk::Semaphore>>,
    wgpus_timeline: OnceLock<vk::Semaphore>,
    acquire_fences: Mutex<FxHashSet<vk::Fence>>,
    host_buffers: Mutex<FxHashSet<vk::Buffer>>,
    allocations: Mutex<Allocations>,
    failure: OnceLock<DeviceGroupError>,
    divides_geometry: bool,
    /// Passes debug labels on to the driver. `None` if it takes none, or the game discards them.
    labels: Option<debug_utils::Device>,
    gpu: Arc<Gpu>,
}

/// Runs the body of a hook that is given a device.
pub fn with_device(
    device: vk::Device,
    body: impl FnOnce(&Arc<Interceptor>) -> vk::Result,
) -> vk::Result {
    with_owner(|known, _| known == device, body)
}

/// Runs the body of a hook that is given a queue.
pub fn with_queue(
    queue: vk::Queue,
    body: impl FnOnce(&Arc<Interceptor>) -> vk::Result,
) -> vk::Result {
    with_owner(|_, known| known == queue, body)
}

fn with_owner(
    matches: impl Fn(vk::Device, vk::Queue) -> bool,
    body: impl FnOnce(&Arc<Interceptor>) -> vk::Result,
) -> vk::Result {
    let found = (DEVICES.read().iter())
        .filter(|(device, queue, _)| matches(*device, *queue))
        .find_map(|(.., owner)| owner.upgrade());
    let outcome = found.and_then(|owner| owner.guard(|| body(&owner)));
    outcome.unwrap_or(vk::Result::ERROR_DEVICE_LOST)
}

/// What the renderer's systems call.
impl Interceptor {
    /// Makes one for a device that wgpu is about to be given.
    pub fn new(
        gpu: Arc<Gpu>,
        exchange: Arc<Mutex<Exchange>>,
        keeps_labels: bool,
        compile: CompileWgsl,
    ) -> Result<Arc<Self>> {
        let (instance, device) = (&gpu.group.instance, gpu.device.handle());
        let labels = (keeps_labels && instance.extensions.contains(&debug_utils::NAME))
            .then(|| debug_utils::Device::new(&instance.raw, &gpu.device));
        // SAFETY: `Gpu::new` made the device with a queue of its drawing family.
        let queue = unsafe { gpu.device.get_device_queue(gpu.draw.family, 0) };
        let (journal, progress, canvases, presented, wgpus_semaphores, failure) =
            Default::default();
        let interceptor = Arc::new(Self {
            worker: Worker::start()?,
            executor: Mutex::new(Executor::new(gpu.clone(), labels.clone(), compile)),
            journal,
            exchange,
            progress,
            staging: Staging::new(gpu.clone()),
            canvases,
            presented,
            structures: Mutex::default(),
            wgpus_semaphores,
            wgpus_timeline: OnceLock::new(),
            acquire_fences: Mutex::default(),
            host_buffers: Mutex::default(),
            allocations: Mutex::default(),
            failure,
            divides_geometry: geometry::is_possible(&gpu),
            labels,
            gpu,
        });
        let mut devices = DEVICES.write();
        devices.retain(|(.., owner)| owner.strong_count() > 0);
        devices.push((device, queue, Arc::downgrade(&interceptor)));
        Ok(interceptor)
    }

    /// The one behind a logical device, if that is on a group.
    pub fn of(device: vk::Device) -> Option<Arc<Self>> {
        DEVICES.read().iter().filter(|it| it.0 == device).find_map(|it| it.2.upgrade())
    }

    /// The device underneath.
    pub fn gpu(&self) -> &Arc<Gpu> {
        &self.gpu
    }

    /// The thread that records submissions while the CPU is the limit.
    pub fn worker(&self) -> &Worker {
        &self.worker
    }

    /// The executor, which then knows of every object.
    pub fn executor(&self) -> MutexGuard<'_, Executor> {
        let mut executor = self.executor.lock();
        self.hand_over_journal(&mut executor);
        executor
    }

    /// The executor, only for its plan and hints. Applying the journal is left to the worker.
    pub fn executor_for_planning(&self) -> MutexGuard<'_, Executor> {
        self.executor.lock()
    }

    /// The canvases that wgpu has presented since the last call. Hold the executor meanwhile, and none
    /// of them can be destroyed.
    pub fn take_presented(&self) -> Vec<vk::Image> {
        std::mem::take(&mut self.presented.lock())
    }

    /// Ends a frame, whose submissions must all have been recorded, and gives what they were like. It also frees the
    /// upload memory that has long been idle.
    pub fn end_frame(&self) -> Result<FrameStats> {
        let stats = self.executor().end_frame(&self.exchange);
        self.staging.end_frame();
        stats
    }

    /// The error that has stopped the group, if there is one.
    pub fn failure(&self) -> Option<&DeviceGroupError> {
        self.failure.get()
    }

    /// Ends this device's work. From here on, whatever wgpu submits counts as finished.
    pub fn fail(&self, error: DeviceGroupError) {
        self.gpu.drain();
        let _ = self.failure.set(error);
    }
}

/// What the hooks call.
impl Interceptor {
    pub(super) fn staging(&self) -> &Staging {
        &self.staging
    }

    pub(super) fn structures(&self) -> MutexGuard<'_, KnownStructures> {
        self.structures.lock()
    }

    /// The binary ones, by which it orders its submissions and presents.
    pub(super) fn wgpus_semaphores(&self) -> MutexGuard<'_, FxHashSet<vk::Semaphore>> {
        self.wgpus_semaphores.lock()
    }

    pub(super) fn wgpus_timeline(&self) -> &OnceLock<vk::Semaphore> {
        &self.wgpus_timeline
    }

    /// No driver signals these, since a canvas is always ready.
    pub(super) fn acquire_fences(&self) -> MutexGuard<'_, FxHashSet<vk::Fence>> {
        self.acquire_fences.lock()
    }

    pub(super) fn allocations(&self) -> MutexGuard<'_, Allocations> {
        self.allocations.lock()
    }

    /// The real buffers that only carry uploads or read-backs.
    pub(super) fn host_buffers(&self) -> MutexGuard<'_, FxHashSet<vk::Buffer>> {
        self.host_buffers.lock()
    }

    pub(super) fn divides_geometry(&self) -> bool {
        self.divides_geometry
    }

    pub(super) fn labels(&self) -> Option<&debug_utils::Device> {
        self.labels.as_ref()
    }

    /// Unwraps a result, or fails the device with its error.
    pub(super) fn check<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }

    pub(super) fn note(&self, change: Change) {
        self.journal.lock().push(change);
    }

    /// Leaves the game on one device from its next submission on. `cause` is worded to follow "the game uses".
    pub(super) fn note_unfollowed(&self, cause: &'static str) {
        self.note(Change::Unfollowed(cause));
    }

    /// Notes an object if the call that made it succeeded.
    pub(super) fn note_if(&self, made: vk::Result, change: impl FnOnce() -> Change) -> vk::Result {
        if made == vk::Result::SUCCESS {
            self.note(change());
        }
        made
    }

    /// Gives up an object that holds memory. The next submission may be far off, or never come.
    pub(super) fn release(&self, object: Object) {
        self.note(Change::Destroyed(object));
        self.executor.try_lock().iter_mut().for_each(|executor| self.hand_over_journal(executor));
    }

    pub(super) fn add_canvas(&self, image: Image, window: Option<OwnWindow>) {
        let window = window.map(|window| Arc::new(Mutex::new(window)));
        self.canvases.lock().insert(*image.raw, Canvas { window, image });
    }

    pub(super) fn own_window(&self, canvas: vk::Image) -> Option<Arc<Mutex<OwnWindow>>> {
        self.canvases.lock().get(&canvas)?.window.clone()
    }

    pub(super) fn present_canvas(&self, canvas: vk::Image) {
        let Some(window) = self.own_window(canvas) else {
            return self.presented.lock().push(canvas);
        };
        self.worker.flush();
        self.attempt(|| {
            let mut window = window.lock();
            // SAFETY: the canvas was made for this window. wgpu keeps it while it presents, and waits for
            // the devices before it destroys it.
            let picture =
                unsafe { self.executor().pack_canvas(&mut self.exchange.lock(), canvas, &window) }?;
            picture.map_or(Ok(()), |picture| window.show(&picture))
        });
    }

    pub(super) fn remove_canvas(&self, image: vk::Image) {
        self.presented.lock().retain(|&presented| presented != image);
        let canvas = self.canvases.lock().remove(&image);
        canvas.into_iter().for_each(|canvas| self.release(Object::Canvas(Box::new(canvas.image))));
    }

    /// Records a submission that signals `value`. Those that come together share a batch, because each
    /// batch wakes several threads.
    ///
    /// A device that has failed does not call `lists`, because wgpu may already have reset them.
    ///
    /// # Safety
    /// The lists and `own` must make a valid submission, whose resources live until it is done.
    pub(super) unsafe fn submit<'a>(
        &self,
        lists: impl FnOnce() -> Result<Vec<&'a [Command<'a>]>>,
        value: u64,
        own: &GamesSignals,
    ) {
        // SAFETY: the caller's contract covers the submission, and `executor` applies the journal, in which
        // wgpu has noted every resource before it could submit it.
        let record = || unsafe {
            let (mut executor, mut exchange) = (self.executor(), self.exchange.lock());
            if !own.waits.is_empty() {
                exchange.draw.wait_for_game(&own.waits)?;
            }
            let mut batches = executor.record(&mut exchange, &lists()?)?;
            if !own.signals.is_empty() || own.fence != vk::Fence::null() {
                let after =
                    Vec::from_iter(self.progress.lock().all_batches().chain(&batches).cloned());
                batches.push(exchange.draw.signal_game(&after, &own.signals, own.fence)?);
            }
            Ok(batches)
        };
        let read_backs = self.attempt(record).unwrap_or_default();
        let in_batch = self.progress.lock().add(value, read_backs);
        if in_batch >= MAX_IN_A_BATCH || self.worker.next() != Some(TaskKind::Submission) {
            let batch = self.attempt(|| self.exchange.lock().draw.submit());
            self.progress.lock().close_batch(batch);
        }
    }

    /// The value of wgpu's timeline semaphore.
    pub(super) fn reached(&self) -> u64 {
        let reached = self.progress.lock().advance(self.failure().is_some());
        self.check(reached).or_else(|| self.progress.lock().advance(true).ok()).unwrap_or(0)
    }

    /// Tells whether the value was reached in time.
    pub(super) fn wait(&self, value: u64, nanoseconds: u64) -> bool {
        if !self.progress.lock().has_submitted(value) {
            self.worker.flush();
        }
        let batches = self.progress.lock().batches_until(value);
        let (start, patience) = (Instant::now(), Duration::from_nanos(nanoseconds));
        let left = || match nanoseconds {
            u64::MAX => u64::MAX,
            _ => patience.saturating_sub(start.elapsed()).as_nanos() as u64,
        };
        let mut awaited = batches.iter().rev().take_while(|_| self.failure().is_none());
        awaited.all(|batch| self.check(batch.wait(left())) != Some(false))
    }

    fn hand_over_journal(&self, executor: &mut Executor) {
        executor.catch_up(|empty| std::mem::swap(empty, &mut self.journal.lock()));
    }

    /// Does work on a device that has not failed yet.
    fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Option<T> {
        self.check(self.failure().is_none().then(|| self.guard(work))??)
    }

    /// A panic in `body` fails the device, instead of unwinding into wgpu or ending the worker.
    fn guard<R>(&self, body: impl FnOnce() -> R) -> Option<R> {
        let failure =
            || DeviceGroupError::Renderer("a Vulkan call of wgpu's could not be followed".into());
        catch_unwind(AssertUnwindSafe(body)).map_err(|_| self.fail(failure())).ok()
    }
}

impl Drop for Interceptor {
    fn drop(&mut self) {
        self.gpu.drain();
        drop(self.executor());
    }
}
