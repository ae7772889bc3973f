//! A wall's windows: the one that the game sees, and those that the system opens on the displays.

use bevy_asset::{Assets, Handle, RenderAssetUsages};
use bevy_camera::{Camera, RenderTarget};
use bevy_ecs::{
    change_detection::{MAX_CHANGE_AGE, Tick},
    prelude::*,
};
use bevy_image::{Image, ToExtents};
use bevy_math::{IVec2, Mat3, UVec2, Vec2};
use bevy_platform::time::Instant;
use bevy_render::{
    render_resource::{TextureDimension, TextureFormat, TextureUsages},
    renderer::RenderDevice,
};
use bevy_window::{
    CursorOptions, MonitorSelection, PrimaryWindow, Window, WindowMode, WindowPosition, WindowRef,
    WindowResized, WindowResolution,
};
use device_group_vulkan::monitors::{self, Monitor};

use super::{
    description::{DisplayPlace, DisplayWall, WallDisplay, WallError},
    layout::Layout,
};
use crate::{desktop, render::extract::WallPart};

/// A wall that is up.
pub struct Wall {
    pub camera: Entity,
    /// The window that the game sees. The system never opens it.
    pub window: Entity,
    pub picture: Handle<Image>,
    pub layout: Layout,
    /// Each part's window, while its monitor is there.
    pub displays: Vec<Option<Display>>,
    /// The window that the camera had, while no display has taken it, and how that was.
    spare: Option<Entity>,
    before: Window,
    /// Where a pointer last was in the picture.
    pub pointer: Vec2,
}

pub struct Display {
    pub window: Entity,
    placement: Placement,
}

/// Where a display's window goes on the desktop.
#[derive(Clone, Copy, PartialEq)]
struct Placement {
    corner: IVec2,
    size: UVec2,
    mode: WindowMode,
    has_monitor: bool,
}

/// The maps into the open displays that a display's window fades into.
#[derive(Component, Clone, PartialEq)]
pub struct Overlaps(pub Vec<Mat3>);

#[derive(Resource, Default)]
pub struct Walls {
    pub all: Vec<Wall>,
    monitors: Vec<Monitor>,
    looked: Option<Instant>,
    /// The last error that was logged for each camera.
    errors: Vec<(Entity, WallError)>,
}

/// Puts walls up, keeps them as their components and the monitors say, and takes them down.
pub fn update(
    world: &mut World,
    described: &mut QueryState<(Entity, Ref<DisplayWall>), With<Camera>>,
) {
    if described.iter(world).next().is_none() && world.resource::<Walls>().all.is_empty() {
        return;
    }
    world.resource_scope(|world, mut walls: Mut<Walls>| {
        let is_over = |wall: &mut Wall| {
            described.get(world, wall.camera).is_err() || world.get::<Window>(wall.window).is_none()
        };
        Vec::from_iter(walls.all.extract_if(.., is_over))
            .into_iter()
            .for_each(|it| it.take_down(world));
        let is_time = walls.looked.is_none_or(|last| last.elapsed() >= desktop::BETWEEN_LOOKS);
        if is_time {
            (walls.monitors, walls.looked) = (desktop::monitors(world), Some(Instant::now()));
        }
        let due = described.iter(world).filter(|(_, wall)| is_time || wall.is_changed());
        for (camera, wall) in Vec::from_iter(due.map(|(camera, wall)| (camera, (*wall).clone()))) {
            let error = walls.follow(world, camera, wall).err().map(|error| (camera, error));
            if let Some((_, error)) = error.as_ref().filter(|it| !walls.errors.contains(it)) {
                tracing::error!("the wall of camera {camera}: {error}");
            }
            walls.errors.retain(|it| it.0 != camera);
            walls.errors.extend(error);
        }
        walls.all.iter().for_each(|wall| wall.pass_settings_on(world));
    });
}

impl Walls {
    /// A wall whose layout is wrong stays as it was. One that lacks a monitor goes on without it.
    fn follow(
        &mut self,
        world: &mut World,
        camera: Entity,
        mut wall: DisplayWall,
    ) -> Result<(), WallError> {
        if wall.displays.is_empty() {
            wall.displays = displays_of_desktop(&self.monitors)?;
        }
        let layout = Layout::new(&wall)?;
        let limit =
            world.get_resource::<RenderDevice>().map(|it| it.limits().max_texture_dimension_2d);
        let mut parts = layout.parts.iter().enumerate();
        if let Some(limit) = limit
            && let Some((at, part)) = parts.find(|it| it.1.rect.max.max_element() > limit)
        {
            let problem = format!(
                "it reaches beyond the {limit} pixels that the GPUs' images can have each way"
            );
            return Err(WallError::of_display(at, part.monitor.as_deref(), &problem));
        }
        let at = self.all.iter().position(|wall| wall.camera == camera).unwrap_or(self.all.len());
        if at == self.all.len() {
            self.all.push(Wall::put_up(world, camera, &self.all)?);
        }
        self.all[at].lay_out(world, layout, &self.monitors)
    }
}

fn displays_of_desktop(monitors: &[Monitor]) -> Result<Vec<WallDisplay>, WallError> {
    let real = monitors.iter().filter(|it| !it.spans_another(monitors));
    let mut placed = Vec::from_iter(real.filter_map(|it| Some((&it.name, bounds(it)?))));
    placed.sort_by_key(|(_, (corner, size))| (corner.y, corner.x, size.to_array()));
    // Of monitors that mirror each other, one window fills all.
    placed.dedup_by_key(|(_, (corner, _))| *corner);
    let origin = placed.iter().map(|it| it.1.0).reduce(IVec2::min);
    let origin = origin
        .ok_or_else(|| WallError("it lists no displays, and the system no monitors".into()))?;
    let display = |(name, (corner, size)): (&String, (IVec2, UVec2))| {
        WallDisplay::new(size, DisplayPlace::Flat((corner - origin).as_uvec2())).on_monitor(name)
    };
    Ok(placed.into_iter().map(display).collect())
}

fn bounds(monitor: &Monitor) -> Option<(IVec2, UVec2)> {
    let rect = monitor.rect?;
    Some((
        IVec2::new(rect.offset.x, rect.offset.y),
        UVec2::new(rect.extent.width, rect.extent.height),
    ))
}

impl Placement {
    fn on(world: &mut World, monitor: &Monitor) -> Option<Self> {
        let (corner, size) = bounds(monitor)?;
        // Full screen is the only way to choose a monitor under Wayland, and elsewhere keeps panels out of the way.
        let is_it = |known: Monitor| known.is_named(&monitor.name) && known.rect == monitor.rect;
        let mut known = world.query::<(Entity, &bevy_window::Monitor)>();
        let known = known.iter(world).find(|it| desktop::of_bevy(it.1).is_some_and(is_it));
        let full_screen =
            |(entity, _)| WindowMode::BorderlessFullscreen(MonitorSelection::Entity(entity));
        Some(Self {
            corner,
            size,
            mode: known.map_or(WindowMode::Windowed, full_screen),
            has_monitor: true,
        })
    }

    fn apply_to(self, window: &mut Window) {
        (window.position, window.mode) = (WindowPosition::At(self.corner), self.mode);
        window.decorations = !self.has_monitor;
        window.resolution.set_scale_factor_override(Some(1.0));
        window.resolution.set_physical_resolution(self.size.x, self.size.y);
        (window.resize_constraints.min_width, window.resize_constraints.min_height) = (1.0, 1.0);
    }
}

impl Wall {
    fn put_up(world: &mut World, camera: Entity, others: &[Wall]) -> Result<Self, WallError> {
        let mut primary = world.query_filtered::<Entity, With<PrimaryWindow>>();
        let spare = match world.get::<RenderTarget>(camera) {
            Some(RenderTarget::Window(WindowRef::Entity(window))) => Some(*window),
            Some(RenderTarget::Window(WindowRef::Primary)) => primary.iter(world).next(),
            _ => return Err(WallError("the camera's target must be a window".into())),
        };
        if let Some(other) = others.iter().find(|other| Some(other.window) == spare) {
            return Err(WallError(format!(
                "camera {} has made a wall of that window already",
                other.camera
            )));
        }
        let spare = spare.filter(|&window| world.get::<Window>(window).is_some());
        let before = spare.and_then(|it| world.get::<Window>(it)).cloned().unwrap_or_default();
        let cursor =
            spare.and_then(|it| world.get::<CursorOptions>(it)).cloned().unwrap_or_default();
        let scale = before.resolution.scale_factor_override().unwrap_or(1.0);
        let resolution = WindowResolution::default().with_scale_factor_override(scale);
        // Bevy opens the windows that have been added since it last looked, and takes this one to be older than that.
        let long_ago = Tick::new(world.change_tick().get().wrapping_sub(MAX_CHANGE_AGE));
        let mut entity = world.spawn((Window { resolution, ..before.clone() }, cursor));
        entity.get_mut::<Window>().iter_mut().for_each(|window| window.set_last_added(long_ago));
        let window = entity.id();
        match spare {
            Some(spare) => hand_over(world, spare, window),
            None if primary.iter(world).next().is_none() => {
                _ = world.entity_mut(window).insert(PrimaryWindow)
            }
            None => {
                _ = world.entity_mut(camera).insert(RenderTarget::Window(WindowRef::Entity(window)))
            }
        }
        let (picture, displays, pointer) = Default::default();
        let layout = Layout { size: UVec2::ZERO, parts: Vec::new() };
        Ok(Self { camera, window, picture, layout, displays, spare, before, pointer })
    }

    /// Gives the camera back a window as it had, unless the wall's has been closed.
    fn take_down(self, world: &mut World) {
        let mut open =
            self.spare.into_iter().chain(self.displays.iter().flatten().map(|it| it.window));
        if world.get::<Window>(self.window).is_some() {
            let kept = open.find(|&window| world.get::<Window>(window).is_some());
            let kept = kept.unwrap_or_else(|| world.spawn_empty().id());
            world.entity_mut(kept).remove::<(WallPart, Overlaps)>().insert(self.before);
            hand_over(world, self.window, kept);
            announce_size(world, kept);
        } else if let Ok(mut camera) = world.get_entity_mut(self.camera) {
            camera.remove::<DisplayWall>();
        }
        open.chain([self.window]).for_each(|window| _ = world.try_despawn(window));
    }

    fn lay_out(
        &mut self,
        world: &mut World,
        layout: Layout,
        monitors: &[Monitor],
    ) -> Result<(), WallError> {
        if self.layout.size != layout.size {
            self.picture = world.resource_mut::<Assets<Image>>().add(picture(layout.size));
        }
        self.layout = layout;
        let mut old = std::mem::take(&mut self.displays).into_iter();
        let mut outcome = Ok(());
        for (at, part) in self.layout.parts.iter().enumerate() {
            let (corner, size) = (part.rect.min.as_ivec2(), part.rect.size());
            let placement = match &part.monitor {
                Some(name) => monitors
                    .iter()
                    .find(|it| it.is_named(name))
                    .and_then(|it| Placement::on(world, it)),
                None => {
                    Some(Placement { corner, size, mode: WindowMode::Windowed, has_monitor: false })
                }
            };
            // Bevy despawns the windows of a monitor that is unplugged.
            let old = old.next().flatten().filter(|it| world.get::<Window>(it.window).is_some());
            self.displays.push(placement.map(|placement| {
                let window = old.as_ref().map(|it| it.window).or_else(|| self.spare.take());
                match window.and_then(|it| Some((it, world.get_mut::<Window>(it)?))) {
                    Some((window, mut open)) => {
                        if old.as_ref().is_none_or(|old| old.placement != placement) {
                            placement.apply_to(&mut open);
                        }
                        Display { window, placement }
                    }
                    None => {
                        let mut new = self.before.clone();
                        placement.apply_to(&mut new);
                        Display { window: world.spawn(new).id(), placement }
                    }
                }
            }));
            if placement.is_none() {
                old.into_iter().for_each(|old| _ = world.try_despawn(old.window));
                let problem = format!(
                    "there is no such monitor. The monitors are: {}",
                    monitors::names(monitors)
                );
                outcome =
                    outcome.and(Err(WallError::of_display(at, part.monitor.as_deref(), &problem)));
            }
        }
        old.flatten().for_each(|old| _ = world.try_despawn(old.window));
        self.describe_parts(world);
        outcome
    }

    fn describe_parts(&self, world: &mut World) {
        for (at, (part, display)) in self.layout.parts.iter().zip(&self.displays).enumerate() {
            let Some(display) = display else { continue };
            let open = self.layout.overlaps(at).filter(|it| self.displays[it.0].is_some());
            let part = WallPart { picture: self.picture.clone().into(), rect: part.rect };
            world
                .entity_mut(display.window)
                .insert((part, Overlaps(open.map(|it| it.1).collect())));
        }
    }

    /// Keeps the game's window at the wall's size, and gives the displays' windows what the game sets there.
    fn pass_settings_on(&self, world: &mut World) {
        let Some(mut own) = world.get_mut::<Window>(self.window) else { return };
        if own.physical_size() != self.layout.size {
            own.resolution.set_physical_resolution(self.layout.size.x, self.layout.size.y);
            announce_size(world, self.window);
        }
        let Ok((own, cursor)) =
            world.entity(self.window).get_components::<(&Window, &CursorOptions)>()
        else {
            return;
        };
        let (own, cursor) = (own.clone(), cursor.clone());
        for (at, display) in self.displays.iter().enumerate() {
            let Some(Ok(mut entity)) = display.as_ref().map(|it| world.get_entity_mut(it.window))
            else {
                continue;
            };
            let title =
                if at == 0 { own.title.clone() } else { format!("{} {}", own.title, at + 1) };
            if let Some(mut window) = entity.get_mut::<Window>() {
                window.reborrow().map_unchanged(|it| &mut it.title).set_if_neq(title);
                window.reborrow().map_unchanged(|it| &mut it.visible).set_if_neq(own.visible);
                window.map_unchanged(|it| &mut it.present_mode).set_if_neq(own.present_mode);
            }
            if let Some(mut options) = entity.get_mut::<CursorOptions>() {
                options.reborrow().map_unchanged(|it| &mut it.visible).set_if_neq(cursor.visible);
                // Only one window can hold the pointer.
                if at == 0 {
                    options.map_unchanged(|it| &mut it.grab_mode).set_if_neq(cursor.grab_mode);
                }
            }
        }
    }
}

fn picture(size: UVec2) -> Image {
    let (format, usage) = (TextureFormat::Rgba8UnormSrgb, RenderAssetUsages::default());
    let mut image = Image::new_uninit(size.to_extents(), TextureDimension::D2, format, usage);
    image.texture_descriptor.label = Some("display_wall");
    image.texture_descriptor.usage |= TextureUsages::RENDER_ATTACHMENT;
    image
}

/// Gives one window's cameras, and its being the primary one, to another.
fn hand_over(world: &mut World, from: Entity, to: Entity) {
    if let Some(primary) = world.entity_mut(from).take::<PrimaryWindow>() {
        world.entity_mut(to).insert(primary);
    }
    for mut target in world.query::<&mut RenderTarget>().iter_mut(world) {
        if matches!(*target, RenderTarget::Window(WindowRef::Entity(window)) if window == from) {
            *target = RenderTarget::Window(WindowRef::Entity(to));
        }
    }
}

/// Cameras look at their window's size only when they hear that it has changed.
fn announce_size(world: &mut World, window: Entity) {
    if let Some(size) = world.get::<Window>(window).map(Window::size) {
        world.write_message(WindowResized { window, width: size.x, height: size.y });
    }
}
