//! The views of a wall whose displays stand in space.
//!
//! One projection cannot serve displays that face different ways. So each gets a camera of ours, which draws the scene
//! into its part of the picture. The game's camera comes last. It draws no scene, but post-processes the whole picture
//! and draws the UI, so there is one exposure and one [bloom](super::bloom).

use bevy_app::SubApp;
use bevy_camera::{
    Camera, Camera3d, CameraMainTextureUsages, CameraOutputMode, CameraProjection,
    ClearColorConfig, CompositingSpace, Exposure, Hdr, MsaaWriteback, PerspectiveProjection,
    Projection, RenderTarget, SubCameraView, Viewport, visibility::RenderLayers,
};
use bevy_core_pipeline::{
    Core3d, Core3dSystems,
    oit::OrderIndependentTransparencySettings,
    prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass, NormalPrepass},
    tonemapping::{DebandDither, Tonemapping},
};
use bevy_ecs::{entity_disabling::Disabled, prelude::*};
use bevy_light::{
    AmbientLight, EnvironmentMapLight, ShadowFilteringMethod, Skybox, cluster::ClusterConfig,
};
use bevy_math::{Mat4, Rect, UVec2, Vec2, Vec3A, Vec4};
use bevy_pbr::DistanceFog;
use bevy_render::{
    Extract, ExtractSchedule,
    renderer::CurrentView,
    sync_world::RenderEntity,
    view::{ColorGrading, Msaa},
};
use bevy_transform::components::Transform;

use super::{
    bloom::Rooms,
    layout::{Part, View},
    metering::Metering,
    windows::{Wall, Walls},
};

/// A perspective whose centre need not be in the middle of the picture. Depth is reversed and has no far plane, as in
/// Bevy's own.
#[derive(Debug, Clone, Copy, PartialEq)]
struct OffAxis {
    tangents: Rect,
    near: f32,
    far: f32,
}

impl CameraProjection for OffAxis {
    fn get_clip_from_view(&self) -> Mat4 {
        let scale = self.tangents.half_size().recip();
        let shift = self.tangents.center() * scale;
        let z = Vec4::new(shift.x, shift.y, 0.0, -1.0);
        Mat4::from_cols(Vec4::X * scale.x, Vec4::Y * scale.y, z, Vec4::Z * self.near)
    }

    fn get_clip_from_view_for_sub(&self, _: &SubCameraView) -> Mat4 {
        self.get_clip_from_view()
    }

    fn update(&mut self, _: f32, _: f32) {}

    fn far(&self) -> f32 {
        self.far
    }

    fn get_frustum_corners(&self, z_near: f32, z_far: f32) -> [Vec3A; 8] {
        let Rect { min, max } = self.tangents;
        // Bevy's cascades need them in this order.
        let corners = [Vec2::new(max.x, min.y), max, Vec2::new(min.x, max.y), min];
        std::array::from_fn(|at| {
            let z = if at < 4 { z_near } else { z_far };
            (corners[at % 4] * z.abs()).extend(z).into()
        })
    }
}

impl OffAxis {
    /// With the depth range of the game's projection.
    fn new(view: &View, games: Option<&Projection>) -> Self {
        let PerspectiveProjection { near, far, .. } = match games {
            Some(Projection::Perspective(games)) => games.clone(),
            _ => PerspectiveProjection::default(),
        };
        Self { tangents: view.tangents, near, far }
    }
}

/// A game's camera that has views.
struct Cave {
    camera: Entity,
    views: Vec<Entity>,
    /// What the game has set, while the camera is arranged for the renderer.
    games: Option<(ClearColorConfig, MsaaWriteback, Option<RenderLayers>)>,
    /// What Bevy has worked out, while the camera is arranged for the game.
    clip_from_view: Option<Mat4>,
    metering: Metering,
}

#[derive(Resource, Default)]
pub struct Caves(Vec<Cave>);

pub fn exist(caves: Res<Caves>) -> bool {
    !caves.0.is_empty()
}

/// Brings the views up to date, and leaves the scene to them.
pub fn arrange_for_renderer(world: &mut World) {
    world.resource_scope(|world, mut caves: Mut<Caves>| {
        world.resource_scope(|world, walls: Mut<Walls>| {
            let in_space = || walls.all.iter().filter(|it| it.layout.is_in_space());
            for wall in in_space() {
                if caves.0.iter().all(|cave| cave.camera != wall.camera) {
                    caves.0.push(Cave {
                        camera: wall.camera,
                        views: Vec::new(),
                        games: None,
                        clip_from_view: None,
                        metering: Metering::default(),
                    });
                }
            }
            caves.0.retain_mut(|cave| {
                let wall = in_space().find(|wall| wall.camera == cave.camera);
                cave.follow(world, wall);
                wall.is_some()
            });
        })
    });
}

/// Hides the views, and has the game's camera cast its rays through the display that the pointer is on.
pub fn arrange_for_game(world: &mut World) {
    world.resource_scope(|world, mut caves: Mut<Caves>| {
        for cave in &mut caves.0 {
            for &view in &cave.views {
                world
                    .get_entity_mut(view)
                    .into_iter()
                    .for_each(|mut view| _ = view.insert(Disabled));
            }
            cave.metering.take_mask_back(world, cave.camera);
            let wall = world.resource::<Walls>().all.iter().find(|wall| wall.camera == cave.camera);
            let through_pointer =
                wall.and_then(|wall| through_pointer(wall, world.get(cave.camera)));
            let Ok(mut entity) = world.get_entity_mut(cave.camera) else { continue };
            let Some((clear, writeback, layers)) = cave.games.take() else { continue };
            match layers {
                Some(layers) => entity.insert(layers),
                None => entity.remove::<RenderLayers>(),
            };
            let Some(mut camera) = entity.get_mut::<Camera>() else { continue };
            (camera.clear_color, camera.msaa_writeback) = (clear, writeback);
            let matrix = &mut camera.computed.clip_from_view;
            cave.clip_from_view = through_pointer.map(|it| std::mem::replace(matrix, it));
        }
    });
}

/// A projection for the whole picture that is right on the display under the pointer.
fn through_pointer(wall: &Wall, games: Option<&Projection>) -> Option<Mat4> {
    let distance = |part: &Part| {
        let Rect { min, max } = part.rect.as_rect();
        wall.pointer.clamp(min, max - 0.01).distance(wall.pointer).to_bits()
    };
    let part = wall.layout.parts.iter().min_by_key(|part| distance(part))?;
    let (view, rect, whole) = (part.view?, part.rect.as_rect(), wall.layout.size.as_vec2());
    let centre = (2.0 * rect.center() / whole - 1.0) * Vec2::new(1.0, -1.0);
    let to_picture = Mat4::from_translation(centre.extend(0.0))
        * Mat4::from_scale((rect.size() / whole).extend(1.0));
    let to_view = Mat4::from_rotation_translation(view.rotation, view.eye).inverse();
    Some(to_picture * OffAxis::new(&view, games).get_clip_from_view() * to_view)
}

impl Cave {
    fn follow(&mut self, world: &mut World, wall: Option<&Wall>) {
        let count = wall.map_or(0, |wall| wall.layout.parts.len());
        self.views.retain(|&view| world.get_entity(view).is_ok());
        self.views
            .drain(count.min(self.views.len())..)
            .for_each(|view| _ = world.try_despawn(view));
        let Some(mut camera) = world.get_mut::<Camera>(self.camera) else { return };
        self.clip_from_view.take().into_iter().for_each(|it| camera.computed.clip_from_view = it);
        let Some(wall) = wall else { return };
        let games = camera.clone();
        (camera.clear_color, camera.msaa_writeback) = (ClearColorConfig::None, MsaaWriteback::Off);
        while self.views.len() < count {
            let name = Name::new("view of a display wall");
            self.views.push(world.spawn((name, Camera3d::default(), ChildOf(self.camera))).id());
        }
        for (at, (&entity, part)) in self.views.iter().zip(&wall.layout.parts).enumerate() {
            let Some(view) = part.view else { continue };
            copy_settings(world, self.camera, entity);
            let projection = Projection::custom(OffAxis::new(&view, world.get(self.camera)));
            let pose = Transform::from_translation(view.eye).with_rotation(view.rotation);
            let mut entity = world.entity_mut(entity);
            entity.remove::<Disabled>().insert((
                projection,
                pose,
                RenderTarget::from(wall.picture.clone()),
            ));
            let Some(mut camera) = entity.get_mut::<Camera>() else { continue };
            let (physical_position, physical_size): (UVec2, _) = (part.rect.min, part.rect.size());
            *camera = Camera {
                viewport: Some(Viewport {
                    physical_position,
                    physical_size,
                    ..Viewport::default()
                }),
                order: games.order.saturating_sub_unsigned(count - at),
                computed: camera.computed.clone(),
                output_mode: CameraOutputMode::Skip,
                // They share the picture's textures, which a clear wipes whole.
                clear_color: if at == 0 { games.clear_color } else { ClearColorConfig::None },
                msaa_writeback: if at == 0 { games.msaa_writeback } else { MsaaWriteback::Off },
                sub_camera_view: None,
                ..games.clone()
            };
        }
        self.metering.lend_mask(world, self.camera, &wall.layout);
        let mut entity = world.entity_mut(self.camera);
        self.games = Some((games.clear_color, games.msaa_writeback, entity.get().cloned()));
        entity.insert(RenderLayers::none());
    }
}

/// Gives a view those of the game's camera's components that say how the scene is drawn.
fn copy_settings(world: &mut World, camera: Entity, view: Entity) {
    fn copy<T: Component + Clone>(world: &mut World, camera: Entity, view: Entity) {
        let is_new = !world.entity(view).contains::<T>();
        match world.entity(camera).get_ref::<T>() {
            Some(setting)
                if is_new || setting.is_changed() || world.get::<Disabled>(view).is_none() =>
            {
                let setting = T::clone(&setting);
                world.entity_mut(view).insert(setting);
            }
            None if !is_new => _ = world.entity_mut(view).remove::<T>(),
            _ => {}
        }
    }
    macro_rules! copy {
        ($($setting:ty),*) => { $(copy::<$setting>(world, camera, view);)* };
    }
    copy!(Camera3d, Hdr, Msaa, CompositingSpace, CameraMainTextureUsages, RenderLayers, Exposure);
    copy!(ColorGrading, DebandDither, DistanceFog, Skybox, EnvironmentMapLight, AmbientLight);
    copy!(ShadowFilteringMethod, ClusterConfig, OrderIndependentTransparencySettings);
    copy!(DepthPrepass, NormalPrepass, MotionVectorPrepass);
    match world.entity(camera).contains::<DeferredPrepass>() {
        true => _ = world.entity_mut(view).insert_if_new(DeferredPrepass),
        false => _ = world.entity_mut(view).remove::<DeferredPrepass>(),
    }
    // Without HDR, the main pass does the tonemapping.
    let games = world.entity(camera);
    let tonemapping = games.get::<Tonemapping>().filter(|_| !games.contains::<Hdr>()).copied();
    world.entity_mut(view).insert(tonemapping.unwrap_or(Tonemapping::None));
}

/// With no layers such a camera has no meshes, but it would still draw its sky over all that the views have drawn.
pub fn add_render_systems(render: &mut SubApp) {
    let draws_scene = |rooms: Res<Rooms>, view: Option<Res<CurrentView>>| {
        view.is_none_or(|view| !rooms.0.contains_key(&view.0))
    };
    render.add_systems(ExtractSchedule, extract).configure_sets(
        Core3d,
        (Core3dSystems::Prepass, Core3dSystems::MainPass).run_if(draws_scene),
    );
}

fn extract(
    mut rooms: ResMut<Rooms>,
    walls: Extract<Res<Walls>>,
    cameras: Extract<Query<RenderEntity>>,
) {
    let room = |wall: &Wall| Some((cameras.get(wall.camera).ok()?, wall.layout.parts.clone()));
    rooms.0 = walls.all.iter().filter(|wall| wall.layout.is_in_space()).filter_map(room).collect();
}
