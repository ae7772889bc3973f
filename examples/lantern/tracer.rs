//! Adding a sample to each pixel in every frame, and showing their mean.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use bevy::{
    core_pipeline::{Core2d, Core2dSystems, tonemapping::Tonemapping},
    prelude::*,
    render::{
        Extract, RenderApp,
        render_resource::{BindGroupEntries, PipelineCache},
        renderer::{RenderContext, RenderQueue, ViewQuery},
        view::ViewTarget,
    },
};
use wgpu::{util::DeviceExt, *};

use crate::{scene, structures};

/// With no window, nothing else keeps the CPU from running ahead of the GPU for ever.
const MAX_UNDER_WAY: u32 = 16;

#[derive(Resource, Clone, Copy, PartialEq, Default)]
pub struct Shot {
    /// The camera's way round the lantern, in radians. Changing it starts the picture afresh.
    pub turn: f32,
    /// The most for a pixel.
    pub samples: u32,
    pub may_query: bool,
}

/// Both worlds have it.
#[derive(Resource, Clone, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Default)]
struct Counts {
    samples: AtomicU32,
    frames_under_way: AtomicU32,
    is_shown: AtomicBool,
}

impl Progress {
    pub fn samples(&self) -> u32 {
        self.0.samples.load(Relaxed)
    }

    /// Whether Bevy has the pipelines that take the picture to its target.
    pub fn is_shown(&self) -> bool {
        self.0.is_shown.load(Relaxed)
    }
}

pub fn camera() -> impl Bundle {
    (Camera2d, Msaa::Off, Tonemapping::None)
}

pub fn plugin(app: &mut App) {
    let progress = Progress::default();
    app.insert_resource(progress.clone())
        .sub_app_mut(RenderApp)
        .insert_resource(progress)
        .init_resource::<Shot>()
        .add_systems(ExtractSchedule, |mut own: ResMut<Shot>, main: Extract<Res<Shot>>| {
            *own = **main
        })
        .add_systems(Core2d, draw.in_set(Core2dSystems::PostProcess));
}

struct Tracer {
    trace: ComputePipeline,
    show: RenderPipeline,
    scene: BindGroup,
    /// The camera's turn, and the number of the sample.
    settings: Buffer,
    film: Option<Film>,
}

/// The sums of each pixel's samples.
struct Film {
    /// What they are of.
    subject: (Extent3d, f32),
    to_trace: BindGroup,
    to_show: BindGroup,
}

impl Tracer {
    fn new(
        device: &Device,
        encoder: &mut CommandEncoder,
        format: TextureFormat,
        may_query: bool,
    ) -> Self {
        let queries = may_query && device.features().contains(Features::EXPERIMENTAL_RAY_QUERY);
        info!("tracing {} ray queries", if queries { "with" } else { "without" });
        let search = if queries { include_str!("query.wgsl") } else { include_str!("search.wgsl") };
        let source = ShaderSource::Wgsl([search, include_str!("trace.wgsl")].concat().into());
        let trace = device.create_compute_pipeline(&ComputePipelineDescriptor {
            label: Some("trace"),
            layout: None,
            module: &device.create_shader_module(ShaderModuleDescriptor { label: None, source }),
            entry_point: None,
            compilation_options: default(),
            cache: None,
        });
        let buffer = |contents: &[u8], usage| {
            device.create_buffer_init(&util::BufferInitDescriptor { label: None, contents, usage })
        };
        let objects = scene::objects();
        let list = buffer(bytemuck::cast_slice(&objects), BufferUsages::STORAGE);
        let settings = buffer(&[0; 8], BufferUsages::UNIFORM | BufferUsages::COPY_DST);
        let structure = queries.then(|| structures::build(device, encoder, &objects));
        let mut entries =
            BindGroupEntries::sequential((list.as_entire_binding(), settings.as_entire_binding()))
                .to_vec();
        entries.extend(
            structure.iter().map(|it| BindGroupEntry { binding: 2, resource: it.as_binding() }),
        );
        let scene = bind(device, &trace.get_bind_group_layout(0), &entries);
        Self { trace, show: showing(device, format), scene, settings, film: None }
    }

    fn new_film(&self, device: &Device, subject: (Extent3d, f32)) -> Film {
        let sums = device.create_texture(&TextureDescriptor {
            label: Some("film"),
            size: subject.0,
            mip_level_count: 1,
            sample_count: 1,
            dimension: TextureDimension::D2,
            format: TextureFormat::Rgba32Float,
            usage: TextureUsages::STORAGE_BINDING | TextureUsages::TEXTURE_BINDING,
            view_formats: &[],
        });
        let sums = sums.create_view(&default());
        let [to_trace, to_show] =
            [self.trace.get_bind_group_layout(1), self.show.get_bind_group_layout(0)]
                .map(|layout| bind(device, &layout, &BindGroupEntries::single(&sums)));
        Film { subject, to_trace, to_show }
    }
}

fn bind(device: &Device, layout: &BindGroupLayout, entries: &[BindGroupEntry]) -> BindGroup {
    device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries })
}

fn showing(device: &Device, format: TextureFormat) -> RenderPipeline {
    let module = &device.create_shader_module(include_wgsl!("show.wgsl"));
    let (entry_point, targets) = (None, &[Some(format.into())]);
    device.create_render_pipeline(&RenderPipelineDescriptor {
        label: Some("show"),
        layout: None,
        vertex: VertexState { module, entry_point, compilation_options: default(), buffers: &[] },
        fragment: Some(FragmentState {
            module,
            entry_point,
            compilation_options: default(),
            targets,
        }),
        primitive: default(),
        depth_stencil: None,
        multisample: default(),
        multiview_mask: None,
        cache: None,
    })
}

fn draw(
    view: ViewQuery<&ViewTarget>,
    shot: Res<Shot>,
    progress: Res<Progress>,
    queue: Res<RenderQueue>,
    cache: Res<PipelineCache>,
    mut context: RenderContext,
    mut tracer: Local<Option<Tracer>>,
) {
    let (target, counts) = (view.into_inner(), progress.0.clone());
    let (device, encoder) =
        (&context.render_device().wgpu_device().clone(), context.command_encoder());
    let format = target.main_texture_format();
    let tracer = tracer.get_or_insert_with(|| Tracer::new(device, encoder, format, shot.may_query));
    let subject @ (size, _) = (target.main_texture().size(), shot.turn);
    let film = tracer.film.take().filter(|film| film.subject == subject).unwrap_or_else(|| {
        counts.samples.store(0, Relaxed);
        tracer.new_film(device, subject)
    });

    if progress.samples() < shot.samples {
        let settings = [shot.turn.to_bits(), counts.samples.fetch_add(1, Relaxed)];
        queue.write_buffer(&tracer.settings, 0, bytemuck::cast_slice(&settings));
        let mut pass = encoder
            .begin_compute_pass(&ComputePassDescriptor { label: Some("trace"), ..default() });
        pass.set_pipeline(&tracer.trace);
        pass.set_bind_group(0, &tracer.scene, &[]);
        pass.set_bind_group(1, &film.to_trace, &[]);
        pass.dispatch_workgroups(size.width.div_ceil(8), size.height.div_ceil(8), 1);
    }
    show(encoder, &tracer.show, &film, target.main_texture_view());
    tracer.film = Some(film);
    counts.is_shown.store(cache.waiting_pipelines().next().is_none(), Relaxed);
    keep_pace(device, encoder, counts);
}

fn show(encoder: &mut CommandEncoder, pipeline: &RenderPipeline, film: &Film, view: &TextureView) {
    let colour =
        RenderPassColorAttachment { view, depth_slice: None, resolve_target: None, ops: default() };
    let description = RenderPassDescriptor {
        label: Some("show"),
        color_attachments: &[Some(colour)],
        ..default()
    };
    let mut pass = encoder.begin_render_pass(&description);
    pass.set_pipeline(pipeline);
    pass.set_bind_group(0, &film.to_show, &[]);
    pass.draw(0..3, 0..1);
}

fn keep_pace(device: &Device, encoder: &mut CommandEncoder, counts: Arc<Counts>) {
    while counts.frames_under_way.load(Relaxed) >= MAX_UNDER_WAY
        && device.poll(PollType::Poll).is_ok_and(|it| !it.is_queue_empty())
    {
        std::thread::sleep(Duration::from_millis(1));
    }
    counts.frames_under_way.fetch_add(1, Relaxed);
    encoder.on_submitted_work_done(move || _ = counts.frames_under_way.fetch_sub(1, Relaxed));
}
