//! Devices and their queues. Each queue is a thread, which draws its batches or sleeps through them.

use std::{
    ffi::CStr,
    ptr::null,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use ash::vk::{self, Handle};
use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::{
    commands::{Op, recording},
    gpu::{DEVICES, cpu_seconds, gpu, now, report, sleep_until},
    lavapipe::{Callbacks, Known, LAVAPIPE, chained, items},
    ownership, physical, queries,
    settings::SETTINGS,
    sync::Point,
};

hooks! {
    PFN_vkCreateDevice: create_device,
    PFN_vkDestroyDevice: destroy_device,
    PFN_vkGetDeviceQueue: get_queue,
    PFN_vkGetDeviceQueue2: get_queue2,
    PFN_vkQueueSubmit: submit,
    PFN_vkQueueSubmit2: submit2,
    PFN_vkQueueWaitIdle: queue_wait_idle,
    PFN_vkDeviceWaitIdle: device_wait_idle,
}

const IDLE_START: f64 = 50e-6;
const SLICE: f64 = 0.5e-3;
const LOCAL_BYTES_A_SECOND: f64 = 400e9;
const TURN_IN_NANOSECONDS: u64 = 100_000;
const TRANSFER_DELAY: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Job {
    pub waits: Vec<Point>,
    buffers: Vec<vk::CommandBuffer>,
    ops: Vec<Op>,
    signals: Vec<Point>,
    submitted: f64,
    /// Called with lavapipe's queue, and the time at which the job has ended.
    pub then: Option<Box<dyn FnOnce(vk::Queue, f64) + Send>>,
}

#[repr(C)]
pub struct Queue {
    /// The loader keeps its dispatch table here, after checking for this number.
    loader: usize,
    pub gpu: usize,
    slot: (u32, u32),
    jobs: Sender<Job>,
    thread: JoinHandle<()>,
}

struct Worker {
    device: vk::Device,
    gpu: usize,
    family: u32,
    index: u32,
    engine: usize,
    /// lavapipe's one queue.
    real: Arc<Mutex<vk::Queue>>,
    /// The model's time at the end of its work so far.
    time: f64,
}

static QUEUES: Known<vk::Device, Vec<vk::Queue>> = Known::new();

impl Queue {
    pub unsafe fn of<'a>(handle: vk::Queue) -> &'a Self {
        &*(handle.as_raw() as *const Self)
    }

    pub fn push(&self, job: Job) {
        let _ = self.jobs.send(Job { submitted: now(), ..job });
    }

    /// Runs a job, and waits for its end.
    pub fn finish(&self, mut job: Job) {
        let done = Point(Arc::default(), 1);
        job.signals.push(done.clone());
        self.push(job);
        done.wait(None);
    }
}

impl Worker {
    unsafe fn run(&mut self, job: Job) {
        let cpu_before = cpu_seconds(libc::CLOCK_THREAD_CPUTIME_ID);
        // Signals carry the model's time, so that a thread's late waking does not add up.
        let ready = job.waits.iter().filter_map(|it| it.wait(None)).fold(job.submitted, f64::max);
        if ready > self.time {
            self.time = ready + if job.buffers.is_empty() { 0.0 } else { IDLE_START };
        }
        if SETTINGS.counts_vertices() && !job.buffers.is_empty() {
            self.execute(&job.buffers);
        }
        job.ops.iter().for_each(|&op| self.perform(op));
        if SETTINGS.is_timed() {
            sleep_until(self.time);
        } else {
            self.draw(&job);
            self.time = now();
        }
        job.then.into_iter().for_each(|then| then(*self.real.lock(), self.time));
        job.signals.iter().for_each(|signal| signal.signal(self.time));
        gpu(self.gpu).own_cpu += cpu_seconds(libc::CLOCK_THREAD_CPUTIME_ID) - cpu_before;
    }

    unsafe fn draw(&self, Job { buffers, ops, .. }: &Job) {
        let is_lost = self.engine != 0 && SETTINGS.broken_link.has(self.gpu);
        for op in ops.iter().filter(|_| is_lost) {
            // Left as it was, the memory might hold the right picture by chance.
            if let &Op::Imported(ownership::Use::Write, start, end) = op {
                (start as *mut u8).write_bytes(0x55, end - start);
            }
        }
        if !buffers.is_empty() && !is_lost {
            thread::sleep(if self.engine == 0 { Duration::ZERO } else { TRANSFER_DELAY });
            let _real = self.execute(buffers);
            queries::keep(self.device, ops);
        }
    }

    /// Has lavapipe run the command buffers. No other queue of this GPU runs any until the result is dropped.
    unsafe fn execute(&self, buffers: &[vk::CommandBuffer]) -> impl Sized {
        let (api, mut fence) = (LAVAPIPE.device.fp_v1_0(), vk::Fence::null());
        let _ = (api.create_fence)(self.device, &Default::default(), null(), &mut fence);
        let info = vk::SubmitInfo::default().command_buffers(buffers);
        let real = self.real.lock();
        let _ = (api.queue_submit)(*real, 1, &info, fence);
        let _ = (api.wait_for_fences)(self.device, 1, &fence, vk::TRUE, u64::MAX);
        (api.destroy_fence)(self.device, fence, null());
        real
    }

    unsafe fn perform(&mut self, op: Op) {
        match op {
            Op::Copy(bytes, Some(direction)) => {
                let mut gpu = gpu(self.gpu);
                gpu.bytes[direction] += bytes;
                gpu.crossings[direction] += 1;
                drop(gpu);
                self.occupy(bytes as f64 / SETTINGS.link, Some(direction));
            }
            Op::Label => gpu(self.gpu).labels += 1,
            Op::Imported(how, start, end) => ownership::perform(self.gpu, how, start..end),
            Op::NamesFamily(family) => ownership::check_family(family, self.family),
            _ if !SETTINGS.is_timed() => {}
            Op::Copy(bytes, None) => self.occupy(bytes as f64 / LOCAL_BYTES_A_SECOND, None),
            Op::Shade(pixels, fixed) => {
                gpu(self.gpu).busy_with_pixels += pixels / SETTINGS.speed(self.gpu);
                self.occupy((pixels + fixed) / SETTINGS.speed(self.gpu), None);
            }
            Op::Draw(vertices) => {
                let count = vertices.count();
                gpu(self.gpu).vertices += count;
                let seconds = count as f64 * SETTINGS.ns_per_vertex.unwrap_or(0.0) * 1e-9;
                self.occupy(seconds / SETTINGS.speed(self.gpu), None);
            }
            Op::Zero { address, bytes } => (address as *mut u8).write_bytes(0, bytes),
            Op::Timestamp(pool, query) => queries::stamp(pool, query, self.gpu, self.time),
            Op::FetchQuery(pool, query, address) => {
                (address as *mut u64).write_unaligned(queries::timestamp(pool, query).unwrap_or(0))
            }
        }
    }

    /// Books the engine, and the link, a slice at a time, so that other queues get their turns. Work that
    /// shares neither is booked whole, because each slice wakes a thread at the game's cost.
    fn occupy(&mut self, mut seconds: f64, direction: Option<usize>) {
        let mut unslept = 0.0;
        while SETTINGS.is_timed() && seconds > 0.0 {
            let mut gpu = gpu(self.gpu);
            gpu.graphics_queues |= u32::from(self.engine == 0) << self.index;
            let is_shared = direction.is_some() || gpu.graphics_queues.count_ones() > 1;
            let slice = if is_shared { seconds.min(SLICE) } else { seconds };
            let free = direction.map_or(0.0, |it| gpu.link[it]).max(gpu.engines[self.engine]);
            self.time = self.time.max(free) + slice;
            gpu.engines[self.engine] = self.time;
            direction.into_iter().for_each(|it| gpu.link[it] = self.time);
            gpu.busy += if self.engine == 0 { slice } else { 0.0 };
            drop(gpu);
            (seconds, unslept) = (seconds - slice, unslept + slice);
            if unslept >= SLICE || self.time - now() > SLICE {
                sleep_until(self.time);
                unslept = 0.0;
            }
        }
    }
}

/// A GPU signals on time however busy the CPU is. Its thread comes close with no slack on its timers, and with
/// short turns, for which Linux 6.12 and later give it a busy core at once.
unsafe fn wake_on_time() {
    libc::prctl(libc::PR_SET_TIMERSLACK, 1);
    let mut own: libc::sched_attr = std::mem::zeroed();
    libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size_of_val(&own), 0);
    own.sched_runtime = TURN_IN_NANOSECONDS;
    libc::syscall(libc::SYS_sched_setattr, 0, &raw const own, 0);
}

unsafe extern "system" fn create_device(
    physical: vk::PhysicalDevice,
    info: *const vk::DeviceCreateInfo,
    _: Callbacks,
    out: *mut vk::Device,
) -> vk::Result {
    let one = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
    let create = LAVAPIPE.instance.fp_v1_0().create_device;
    let mut names =
        items((*info).pp_enabled_extension_names, (*info).enabled_extension_count).to_vec();
    let ours = [ash::ext::full_screen_exclusive::NAME, ash::ext::memory_budget::NAME];
    let ours = [ours, physical::PRESENT_WAIT].concat();
    names.retain(|&name| !ours.contains(&CStr::from_ptr(name)));
    let below = (*info).queue_create_infos(&one).enabled_extension_names(&names);
    let asked = physical::replace_present_features(below.p_next.cast_mut(), [vk::FALSE; 2]);
    let result = create(physical, &below, null(), out);
    physical::replace_present_features(below.p_next.cast_mut(), asked);
    if result != vk::Result::SUCCESS {
        return result;
    }
    let (device, gpu, mut real) = (*out, physical::index_of(physical), vk::Queue::null());
    (LAVAPIPE.device.fp_v1_0().get_device_queue)(device, 0, 0, &mut real);
    let real = Arc::new(Mutex::new(real));
    let start = |slot @ (family, index): (u32, u32)| {
        let (jobs, arriving) = crossbeam_channel::unbounded();
        let engine = (family * (1 + index)) as usize;
        let mut worker =
            Worker { device, gpu, family, index, engine, real: real.clone(), time: 0.0 };
        let thread = thread::spawn(move || {
            wake_on_time();
            arriving.into_iter().for_each(|job| worker.run(job))
        });
        let queue = Box::new(Queue { loader: 0x01CD_C0DE, gpu, slot, jobs, thread });
        vk::Queue::from_raw(Box::into_raw(queue) as u64)
    };
    let asked = items((*info).p_queue_create_infos, (*info).queue_create_info_count).iter();
    let slots = asked.flat_map(|it| (0..it.queue_count).map(|at| (it.queue_family_index, at)));
    QUEUES.set(device, slots.map(start).collect());
    DEVICES.set(device, gpu);
    crate::gpu::gpu(gpu).devices += 1;
    result
}

unsafe extern "system" fn destroy_device(device: vk::Device, _: Callbacks) {
    for handle in QUEUES.take(device).unwrap_or_default() {
        let Queue { jobs, thread, .. } = *Box::from_raw(handle.as_raw() as *mut Queue);
        drop(jobs);
        let _ = thread.join();
    }
    report(now(), None);
    (LAVAPIPE.device.fp_v1_0().destroy_device)(device, null());
}

unsafe extern "system" fn get_queue(
    device: vk::Device,
    family: u32,
    index: u32,
    out: *mut vk::Queue,
) {
    let mut all = QUEUES.get(device).unwrap_or_default().into_iter();
    *out = all.find(|&queue| Queue::of(queue).slot == (family, index)).unwrap_or_default();
}

unsafe extern "system" fn get_queue2(
    device: vk::Device,
    info: *const vk::DeviceQueueInfo2,
    out: *mut vk::Queue,
) {
    get_queue(device, (*info).queue_family_index, (*info).queue_index, out)
}

/// Keeps the calling thread busy for as long as a driver and its kernel would, in timed mode.
pub fn call_the_kernel() {
    let end = now() + SETTINGS.submit_seconds;
    while SETTINGS.is_timed() && now() < end {
        std::hint::spin_loop();
    }
}

unsafe fn enqueue(
    queue: vk::Queue,
    jobs: impl Iterator<Item = Job>,
    fence: vk::Fence,
) -> vk::Result {
    call_the_kernel();
    let queue = Queue::of(queue);
    for mut job in jobs {
        job.buffers.iter().for_each(|&buffer| job.ops.extend(&recording(buffer).ops));
        gpu(queue.gpu).batches += 1;
        queue.push(job);
    }
    if !fence.is_null() {
        queue.push(Job { signals: vec![Point::to_signal(fence, 1)], ..Job::default() });
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    let job = |info: &vk::SubmitInfo| {
        let values = chained::<vk::TimelineSemaphoreSubmitInfo>(info.p_next);
        let values = values.copied().unwrap_or_default();
        let points = |all: &[vk::Semaphore], values: &[u64], point: unsafe fn(_, _) -> Point| {
            let values = values.iter().copied().chain(std::iter::repeat(0));
            all.iter().zip(values).map(|(&it, value)| point(it, value)).collect()
        };
        Job {
            waits: points(
                items(info.p_wait_semaphores, info.wait_semaphore_count),
                items(values.p_wait_semaphore_values, values.wait_semaphore_value_count),
                Point::to_await,
            ),
            buffers: items(info.p_command_buffers, info.command_buffer_count).to_vec(),
            signals: points(
                items(info.p_signal_semaphores, info.signal_semaphore_count),
                items(values.p_signal_semaphore_values, values.signal_semaphore_value_count),
                Point::to_signal,
            ),
            ..Job::default()
        }
    };
    enqueue(queue, items(infos, count).iter().map(job), fence)
}

unsafe extern "system" fn submit2(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo2,
    fence: vk::Fence,
) -> vk::Result {
    let job = |info: &vk::SubmitInfo2| {
        let waits = items(info.p_wait_semaphore_infos, info.wait_semaphore_info_count).iter();
        let buffers = items(info.p_command_buffer_infos, info.command_buffer_info_count).iter();
        let signals = items(info.p_signal_semaphore_infos, info.signal_semaphore_info_count).iter();
        Job {
            waits: waits.map(|it| Point::to_await(it.semaphore, it.value)).collect(),
            buffers: buffers.map(|it| it.command_buffer).collect(),
            signals: signals.map(|it| Point::to_signal(it.semaphore, it.value)).collect(),
            ..Job::default()
        }
    };
    enqueue(queue, items(infos, count).iter().map(job), fence)
}

unsafe extern "system" fn queue_wait_idle(queue: vk::Queue) -> vk::Result {
    gpu(Queue::of(queue).gpu).host_waits += 1;
    Queue::of(queue).finish(Job::default());
    vk::Result::SUCCESS
}

unsafe extern "system" fn device_wait_idle(device: vk::Device) -> vk::Result {
    QUEUES.get(device).unwrap_or_default().into_iter().for_each(|it| _ = queue_wait_idle(it));
    vk::Result::SUCCESS
}
