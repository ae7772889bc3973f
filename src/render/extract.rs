//! Copying windows, cameras and settings from the game's world.

use bevy_camera::{
    Camera, ClearColor, ClearColorConfig, ImageRenderTarget, NormalizedRenderTarget, RenderTarget,
};
use bevy_ecs::{message::MessageCursor, prelude::*};
use bevy_window::{
    ClosingWindow, CompositeAlphaMode, Monitor, OnMonitor, PresentMode, PrimaryWindow,
    RawHandleWrapper, Window, WindowFocused, WindowMode, WindowMoved, WindowOccluded,
    WindowResized,
};
use device_group_plan::{
    layout::full,
    rect::{URect, UVec2},
};

use crate::{
    CaptureWindow, DeviceAffinity, DeviceGroupConfig, DeviceMask, PresentModeRequest,
    convert::vector, desktop,
};

/// The frames queued for the display if the window does not say, as in Bevy's own renderer.
const DEFAULT_LATENCY: u32 = 2;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum TargetId {
    Window(Entity),
    Texture(NormalizedRenderTarget),
}

impl From<NormalizedRenderTarget> for TargetId {
    fn from(target: NormalizedRenderTarget) -> Self {
        match target {
            NormalizedRenderTarget::Window(window) => Self::Window(window.entity()),
            texture => Self::Texture(texture),
        }
    }
}

/// On the window of a wall's display: what it shows.
#[derive(Component, Clone)]
pub struct WallPart {
    pub picture: ImageRenderTarget,
    pub rect: bevy_math::URect,
}

pub struct FrameWindow {
    pub entity: Entity,
    pub handle: RawHandleWrapper,
    pub size: UVec2,
    pub present_mode: PresentMode,
    pub alpha_mode: CompositeAlphaMode,
    pub exclusive: bool,
    /// How many frames may wait for the display.
    pub latency: u32,
    /// Something happened that can change what its surface offers.
    pub disturbed: bool,
    /// The name of its monitor, where only the window's owner can learn that.
    pub monitor: Option<String>,
    /// For a wall's display, the picture and its part of that.
    pub shows: Option<(TargetId, URect)>,
}

pub struct FrameCamera {
    pub entity: Entity,
    pub target: TargetId,
    pub target_size: UVec2,
    pub viewport: URect,
    pub order: isize,
    /// Linear RGBA, or `None` to draw over what is there.
    pub clear: Option<[f32; 4]>,
    pub affinity: DeviceMask,
}

/// The game's world as this frame needs it.
#[derive(Resource, Default)]
pub struct Frame {
    pub config: DeviceGroupConfig,
    pub request: PresentModeRequest,
    pub windows: Vec<FrameWindow>,
    /// The monitors as they were when the settings last named any.
    pub monitors: Vec<device_group_vulkan::monitors::Monitor>,
    /// The seconds between the refreshes of the slowest monitor that tells its rate.
    pub slowest_refresh: Option<f32>,
    /// The active cameras, in drawing order.
    pub cameras: Vec<FrameCamera>,
    pub background: [f32; 4],
    /// Windows whose next picture the game wants.
    pub captures: Vec<Entity>,
    /// Bevy's renderer draws the frame. Its cameras share one texture per target, and do not clear
    /// it for themselves.
    pub has_bevys_renderer: bool,
}

/// What extraction remembers about the game's world.
pub struct Readers {
    windows: QueryState<
        (Entity, &'static Window, &'static RawHandleWrapper, Has<PrimaryWindow>),
        Without<ClosingWindow>,
    >,
    cameras: QueryState<(
        Entity,
        &'static Camera,
        &'static RenderTarget,
        Option<&'static DeviceAffinity>,
    )>,
    monitors: QueryState<&'static Monitor>,
    moved: MessageCursor<WindowMoved>,
    resized: MessageCursor<WindowResized>,
    covered: MessageCursor<WindowOccluded>,
    focused: MessageCursor<WindowFocused>,
    captures: MessageCursor<CaptureWindow>,
}

fn unread<'a, M: Message>(
    cursor: &'a mut MessageCursor<M>,
    world: &'a World,
) -> impl Iterator<Item = &'a M> {
    world.get_resource::<Messages<M>>().map(|messages| cursor.read(messages)).into_iter().flatten()
}

fn linear(colour: &ClearColor) -> [f32; 4] {
    let colour = colour.0.to_linear();
    [colour.red, colour.green, colour.blue, colour.alpha]
}

impl Readers {
    fn new(main: &mut World) -> Self {
        Self {
            windows: QueryState::new(main),
            cameras: QueryState::new(main),
            monitors: QueryState::new(main),
            moved: Default::default(),
            resized: Default::default(),
            covered: Default::default(),
            focused: Default::default(),
            captures: Default::default(),
        }
    }
}

impl Frame {
    pub fn extract(&mut self, main: &mut World, readers: &mut Option<Readers>) {
        let displays = main.get_resource::<DeviceGroupConfig>().map(|config| &config.displays);
        if displays.is_some_and(|displays| *displays != self.config.displays) {
            self.monitors = desktop::monitors(main);
        }
        let (readers, main) = (readers.get_or_insert_with(|| Readers::new(main)), &*main);
        if let Some(config) = main.get_resource().filter(|config| **config != self.config) {
            self.config.clone_from(config);
        }
        if let Some(request) = main.get_resource().filter(|request| **request != self.request) {
            self.request.clone_from(request);
        }
        self.background = linear(main.get_resource().unwrap_or(&ClearColor::default()));
        let primary = self.read_windows(main, readers);
        let rates = readers.monitors.iter(main).filter_map(|it| it.refresh_rate_millihertz);
        self.slowest_refresh = rates.filter(|&rate| rate > 0).min().map(|rate| 1e3 / rate as f32);
        self.captures.extend(unread(&mut readers.captures, main).map(|capture| capture.0));
        self.captures.retain(|&window| main.get::<Window>(window).is_some());

        self.cameras.clear();
        for (entity, camera, target, affinity) in
            readers.cameras.iter(main).filter(|(_, camera, ..)| camera.is_active)
        {
            let Some(target) = target.normalize(primary).map(TargetId::from) else { continue };
            let size = match &target {
                TargetId::Window(window) => self
                    .windows
                    .iter()
                    .find(|known| known.entity == *window)
                    .map(|window| window.size),
                TargetId::Texture(_) => camera.physical_target_size().map(vector),
            };
            let Some(target_size) = size else { continue };
            let viewport = camera.viewport.as_ref().map_or(full(target_size), |viewport| URect {
                min: vector(viewport.physical_position),
                max: vector(viewport.physical_position.saturating_add(viewport.physical_size)),
            });
            let clear = match camera.clear_color {
                ClearColorConfig::Default => Some(self.background),
                ClearColorConfig::Custom(colour) => Some(linear(&ClearColor(colour))),
                ClearColorConfig::None => None,
            };
            let affinity = affinity.map_or(DeviceMask::ALL, |affinity| affinity.0);
            self.cameras.push(FrameCamera {
                entity,
                target,
                target_size,
                viewport,
                order: camera.order,
                clear,
                affinity,
            });
        }
        self.cameras.sort_unstable_by_key(|camera| (camera.order, camera.entity.index_u32()));
    }

    /// Copies the state of every window, and returns the primary one.
    fn read_windows(&mut self, main: &World, readers: &mut Readers) -> Option<Entity> {
        let mut primary = None;
        self.windows.clear();
        for (entity, window, handle, is_primary) in readers.windows.iter(main) {
            primary = primary.or(is_primary.then_some(entity));
            let monitor = main.get::<OnMonitor>(entity).filter(|_| desktop::is_wayland(handle));
            let shows = main.get::<WallPart>(entity).map(|WallPart { picture, rect }| {
                let picture = NormalizedRenderTarget::Image(picture.clone());
                (picture.into(), URect { min: vector(rect.min), max: vector(rect.max) })
            });
            self.windows.push(FrameWindow {
                monitor: monitor.and_then(|it| main.get::<Monitor>(it.0)?.name.clone()),
                shows,
                entity,
                handle: handle.clone(),
                size: vector(window.physical_size()),
                present_mode: window.present_mode,
                alpha_mode: window.composite_alpha_mode,
                exclusive: matches!(window.mode, WindowMode::Fullscreen(..)),
                latency: window.desired_maximum_frame_latency.map_or(DEFAULT_LATENCY, u32::from),
                disturbed: false,
            });
        }
        self.windows.sort_unstable_by_key(|window| window.entity.index_u32());
        let disturbed = (unread(&mut readers.moved, main).map(|message| message.window))
            .chain(unread(&mut readers.resized, main).map(|message| message.window))
            .chain(unread(&mut readers.covered, main).map(|message| message.window))
            .chain(unread(&mut readers.focused, main).map(|message| message.window));
        for entity in disturbed {
            self.windows.iter_mut().for_each(|window| window.disturbed |= window.entity == entity);
        }
        primary
    }
}
