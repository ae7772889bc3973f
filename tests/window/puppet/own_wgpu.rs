//! A game that uses wgpu beside Bevy: devices of its own, and a window of another toolkit's.

use std::{num::NonZeroU32, ptr::NonNull, sync::mpsc};

use bevy::{
    prelude::{Resource, World},
    render::renderer::{RenderAdapter, RenderDevice, RenderInstance, RenderQueue},
    tasks::block_on,
};
use wgpu::{util::DeviceExt, *};
use x11rb::{
    connection::Connection,
    protocol::xproto::{self, AtomEnum, ConnectionExt as _},
    wrapper::ConnectionExt as _,
    xcb_ffi::XCBConnection,
};

use super::{Heard, digest};

const SOURCE: &str = "
    @vertex fn vertex(@builtin(vertex_index) corner: u32, @builtin(instance_index) turn: u32) -> @builtin(position) vec4f {
        let angle = f32(corner) * 2.1 + f32(turn) * 0.5;
        return vec4f(1.3 * sin(angle), 1.3 * cos(angle), 0.0, 1.0);
    }
    @fragment fn fragment(@builtin(position) at: vec4f) -> @location(0) vec4f {
        return vec4f(fract(at.xy / 23.0), 0.5, 1.0);
    }";

/// The fields are dropped in this order.
#[derive(Resource)]
struct OwnWindow {
    surface: Surface<'static>,
    usual: SurfaceConfiguration,
    device: Device,
    queue: Queue,
    connection: XCBConnection,
    id: u32,
}

/// `devices`, `raw command`, `raw semaphore`, `open bevy`, `open own`, `draw TURN,WIDTH,HEIGHT` or `close`.
pub fn order(world: &mut World, text: &str) {
    match text.split_once(' ').unwrap_or((text, "")) {
        ("devices", _) => try_devices(world),
        ("raw", what) => use_vulkan(world, what == "semaphore"),
        ("open", whose) => open(world, whose == "own"),
        ("draw", numbers) => {
            let [turn, width, height] = super::numbers::numbers(numbers)[..] else {
                panic!("{numbers}")
            };
            world.resource::<OwnWindow>().show(turn, width, height);
        }
        _ => _ = world.remove_resource::<OwnWindow>(),
    }
}

/// Does what wgpu itself never does, with wgpu's own handles.
fn use_vulkan(world: &World, has_semaphore: bool) {
    type Vulkan = hal::api::Vulkan;
    let (device, queue) = bevys_device(world);
    let mut encoder = device.create_command_encoder(&Default::default());
    // SAFETY: these calls are valid Vulkan, and the semaphore is destroyed once its submission is done.
    unsafe {
        let raw = device.as_hal::<Vulkan>().unwrap().raw_device().clone();
        let semaphore = raw.create_semaphore(&Default::default(), None).unwrap();
        if has_semaphore {
            queue.as_hal::<Vulkan>().unwrap().add_signal_semaphore(semaphore, None);
        } else {
            encoder.as_hal_mut::<Vulkan, _, _>(|it| {
                raw.cmd_set_line_width(it.unwrap().raw_handle(), 1.0)
            });
        }
        queue.submit([encoder.finish()]);
        device.poll(PollType::wait_indefinitely()).unwrap();
        raw.destroy_semaphore(semaphore, None);
    }
}

fn bevys_device(world: &World) -> (Device, Queue) {
    (
        world.resource::<RenderDevice>().wgpu_device().clone(),
        Queue::clone(world.resource::<RenderQueue>()),
    )
}

fn open_device(adapter: &Adapter) -> (Device, Queue) {
    block_on(adapter.request_device(&DeviceDescriptor::default())).unwrap()
}

/// Bevy keeps its instance in the render world, from which the puppet has copied it.
fn instance(world: &World) -> &Instance {
    world.resource::<RenderInstance>()
}

/// Has Bevy's device and a new one on every adapter draw the same picture.
fn try_devices(world: &mut World) {
    let (instance, bevys) =
        (instance(world).clone(), Adapter::clone(world.resource::<RenderAdapter>()));
    let mut adapters = block_on(instance.enumerate_adapters(Backends::VULKAN));
    adapters.extend([block_on(instance.request_adapter(&Default::default())).unwrap(), bevys]);
    let mut heard = vec![exercise(bevys_device(world))];
    for adapter in &adapters {
        assert!(adapter.get_downlevel_capabilities().is_webgpu_compliant());
        assert!(!adapter.get_presentation_timestamp().is_invalid());
        let (device, queue) = open_device(adapter);
        heard.push(exercise((device.clone(), queue)));
        device.destroy();
    }
    instance.poll_all(true);
    assert!(instance.generate_report().is_some());
    let greedy = DeviceDescriptor { required_features: Features::all(), ..Default::default() };
    assert!(block_on(adapters[0].request_device(&greedy)).is_err());
    world.resource_mut::<Heard>().0.extend(heard);
}

/// Draws through a render bundle, and gives a digest of the pixels.
fn exercise((device, queue): (Device, Queue)) -> String {
    let errors = device.push_error_scope(ErrorFilter::Validation);
    let size = Extent3d { width: 64, height: 40, depth_or_array_layers: 1 };
    let description = TextureDescriptor {
        label: Some("the game's own"),
        size,
        mip_level_count: 1,
        sample_count: 1,
        dimension: TextureDimension::D2,
        format: TextureFormat::Rgba8Unorm,
        usage: TextureUsages::RENDER_ATTACHMENT | TextureUsages::COPY_SRC,
        view_formats: &[],
    };
    let texture =
        device.create_texture_with_data(&queue, &description, Default::default(), &[7; 256 * 40]);
    let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
    let buffer = device.create_buffer(&BufferDescriptor {
        label: None,
        size: 256 * 41,
        usage,
        mapped_at_creation: false,
    });
    let last_row = BufferSize::new(256).unwrap();
    queue.write_buffer_with(&buffer, 256 * 40, last_row).unwrap().copy_from_slice(&[9; 256]);
    let mut encoder =
        draw(&device, &texture.create_view(&Default::default()), description.format, 1);
    let layout = TexelCopyBufferLayout { bytes_per_row: Some(256), ..Default::default() };
    encoder.copy_texture_to_buffer(
        texture.as_image_copy(),
        TexelCopyBufferInfo { buffer: &buffer, layout },
        size,
    );
    encoder.map_buffer_on_submit(&buffer, MapMode::Read, .., Result::unwrap);
    let (done, is_done) = mpsc::channel();
    let submission_index = Some(queue.submit([encoder.finish()]));
    queue.on_submitted_work_done(move || done.send(()).unwrap());
    device.poll(PollType::Wait { submission_index, timeout: None }).unwrap();
    while is_done.try_recv().is_err() {
        device.poll(PollType::wait_indefinitely()).unwrap();
    }
    assert!(queue.get_timestamp_period() > 0.0 && device.generate_allocator_report().is_some());
    assert!(block_on(errors.pop()).is_none());
    digest(&crate::version::mapped(&buffer))
}

fn draw(device: &Device, view: &TextureView, format: TextureFormat, turn: u32) -> CommandEncoder {
    let source = ShaderSource::Wgsl(SOURCE.into());
    let module = &device.create_shader_module(ShaderModuleDescriptor { label: None, source });
    let pipeline = device.create_render_pipeline(&RenderPipelineDescriptor {
        label: None,
        layout: None,
        vertex: VertexState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            buffers: &[],
        },
        fragment: Some(FragmentState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            targets: &[Some(format.into())],
        }),
        primitive: Default::default(),
        depth_stencil: None,
        multisample: Default::default(),
        multiview_mask: None,
        cache: None,
    });
    let description = RenderBundleEncoderDescriptor {
        color_formats: &[Some(format)],
        sample_count: 1,
        ..Default::default()
    };
    let mut bundle = device.create_render_bundle_encoder(&description);
    bundle.set_pipeline(&pipeline);
    bundle.draw(0..3, turn..turn + 1);
    let mut encoder = device.create_command_encoder(&Default::default());
    let ops = Operations { load: LoadOp::Clear(Color::RED), store: StoreOp::Store };
    let colour = RenderPassColorAttachment { view, depth_slice: None, resolve_target: None, ops };
    let description = RenderPassDescriptor {
        label: Some("own"),
        color_attachments: &[Some(colour)],
        ..Default::default()
    };
    encoder.begin_render_pass(&description).execute_bundles([&bundle.finish(&Default::default())]);
    encoder
}

fn open(world: &mut World, has_own_device: bool) {
    let (connection, screen) = XCBConnection::connect(None).unwrap();
    let (id, root) = (connection.generate_id().unwrap(), connection.setup().roots[screen].root);
    let class = xproto::WindowClass::INPUT_OUTPUT;
    connection
        .create_window(0, id, root, 400, 300, 8, 8, 0, class, 0, &Default::default())
        .unwrap();
    connection
        .change_property8(
            xproto::PropMode::REPLACE,
            id,
            AtomEnum::WM_NAME,
            AtomEnum::STRING,
            b"own",
        )
        .unwrap();
    connection.map_window(id).unwrap().check().unwrap();
    let display = rwh::XcbDisplayHandle::new(
        NonNull::new(connection.get_raw_xcb_connection()),
        screen as i32,
    );
    let target = SurfaceTargetUnsafe::RawHandle {
        raw_display_handle: Some(display.into()),
        raw_window_handle: rwh::XcbWindowHandle::new(NonZeroU32::new(id).unwrap()).into(),
    };
    // SAFETY: the window lasts as long as its connection, which is dropped after the surface.
    let surface = unsafe { instance(world).create_surface_unsafe(target) }.unwrap();
    let adapter = world.resource::<RenderAdapter>();
    assert!(adapter.is_surface_supported(&surface));
    let (device, queue) = if has_own_device { open_device(adapter) } else { bevys_device(world) };
    let usual = surface.get_default_config(adapter, 1, 1).unwrap();
    world.insert_resource(OwnWindow { surface, usual, device, queue, connection, id });
}

impl OwnWindow {
    /// Its format is not that of Bevy's windows.
    fn show(&self, turn: u32, width: u32, height: u32) {
        let format = TextureFormat::Bgra8Unorm;
        if self
            .surface
            .get_configuration()
            .is_none_or(|it| (it.width, it.height) != (width, height))
        {
            let size = xproto::ConfigureWindowAux::new().width(width).height(height);
            self.connection.configure_window(self.id, &size).unwrap().check().unwrap();
            let (present_mode, usual) = (PresentMode::AutoNoVsync, self.usual.clone());
            let configuration =
                SurfaceConfiguration { format, width, height, present_mode, ..usual };
            self.surface.configure(&self.device, &configuration);
        }
        let CurrentSurfaceTexture::Success(frame) = self.surface.get_current_texture() else {
            panic!("no image")
        };
        let view = frame.texture.create_view(&Default::default());
        self.queue.submit([draw(&self.device, &view, format, turn).finish()]);
        crate::version::present(&self.queue, frame);
    }
}
