//! Rendering to a file, with no window.

use std::path::PathBuf;

use bevy::{
    app::ScheduleRunnerPlugin,
    camera::RenderTarget,
    prelude::*,
    render::{
        RenderPlugin,
        render_resource::TextureFormat,
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
    window::ExitCondition,
    winit::WinitPlugin,
};
use bevy_device_group::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    common::Setup,
    tracer::{self, Progress, Shot},
};

#[derive(Resource)]
struct Job {
    file: PathBuf,
    image: Handle<Image>,
    bar: ProgressBar,
}

pub fn app(setup: &Setup, size: UVec2, file: PathBuf) -> Result<App, String> {
    // Better now than after the last sample.
    let folder = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let probe = if file.is_dir() {
        Err(std::io::ErrorKind::IsADirectory.into())
    } else {
        tempfile::tempfile_in(folder)
    };
    probe.map_err(|error| format!("cannot write {}: {error}", file.display()))?;

    let windows =
        WindowPlugin { primary_window: None, exit_condition: ExitCondition::DontExit, ..default() };
    let render = RenderPlugin { synchronous_pipeline_compilation: true, ..default() };
    let mut app = App::new();
    app.add_plugins(
        DefaultPlugins
            .set(windows)
            .set(render)
            .disable::<WinitPlugin>()
            .add(ScheduleRunnerPlugin::default()),
    );
    if !setup.flags.stock {
        app.add_plugins(DeviceGroupPresentPlugin);
    }
    let image = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba8UnormSrgb, None);
    let image = app.world_mut().add_asset(image);
    app.world_mut().spawn((tracer::camera(), RenderTarget::from(image.clone())));
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} samples, {eta} left");
    let bar = ProgressBar::no_length().with_style(style.map_err(|error| error.to_string())?);
    app.insert_resource(DeviceGroupConfig::default().with_devices(setup.devices))
        .insert_resource(Job { file, image, bar })
        .add_systems(Update, follow);
    Ok(app)
}

fn follow(mut commands: Commands, job: Res<Job>, shot: Res<Shot>, progress: Res<Progress>) {
    if job.bar.is_finished() {
        return;
    }
    job.bar.set_length(shot.samples.into());
    job.bar.set_position(progress.samples().into());
    if progress.is_shown() && progress.samples() == shot.samples {
        job.bar.finish();
        commands.spawn(Screenshot::image(job.image.clone())).observe(save);
    }
}

fn save(shot: On<ScreenshotCaptured>, job: Res<Job>, mut exit: MessageWriter<AppExit>) {
    let picture = shot.image.clone().try_into_dynamic().unwrap_or_default().to_rgb8();
    exit.write(match picture.save_with_format(&job.file, image::ImageFormat::Png) {
        Ok(()) => AppExit::Success,
        Err(error) => {
            eprintln!("error: cannot write {}: {error}", job.file.display());
            AppExit::error()
        }
    });
}
