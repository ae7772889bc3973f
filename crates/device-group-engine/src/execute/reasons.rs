//! Why a pass is not shared, and what a game can do about it, in words.

use device_group_graph::{Cause, Graph};

use crate::build::Obstacle;

pub fn explain(graph: &Graph, cause: Cause) -> String {
    let name = |reader: usize| {
        let reader = graph[reader].label;
        if reader.is_empty() { "a later step".to_owned() } else { format!("`{reader}`") }
    };
    match cause {
        Cause::SharedState => "it writes buffers, which must be alike on every device".into(),
        Cause::Lists => "it builds lists, which each device that draws needs".into(),
        Cause::ListsBuiltOnce => {
            "it builds lists that cost less to send than to build again".into()
        }
        Cause::Immovable => "it writes an image that cannot be sent between devices".into(),
        Cause::Divergence => {
            "what it stores could differ between devices, so one stores for all".into()
        }
        Cause::CountsSamples => "it has occlusion queries, so one device draws all of it".into(),
        Cause::ReadBy(reader) => format!("{} may read any of its pixels", name(reader)),
        Cause::MultisampledFor(reader) => {
            format!(
                "{} may read any of its pixels, and multisampled ones are costly to gather",
                name(reader)
            )
        }
        Cause::MultisampledHistory => {
            "the next frame reads its pixels, and multisampled ones are costly to gather".into()
        }
        Cause::NoKnownReader => "nothing in the frame shows which of its pixels are needed".into(),
    }
}

pub fn explain_obstacle(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Atomics => "it has atomics",
        Obstacle::Depth => {
            "it has several layers of invocations, and stores both to a texture and to a buffer"
        }
        Obstacle::NotFollowed => "its shader could not be followed",
        Obstacle::StoresElsewhere => "an invocation may store to another's texel or element",
        Obstacle::ReadsElsewhere => "an invocation may read what another stores",
        Obstacle::UnknownRows => {
            "the length of a row is in a uniform whose value the host does not have"
        }
        Obstacle::Unguarded => {
            "invocations past the end of a row or of a buffer are not kept out of it"
        }
        Obstacle::Sizes => "it stores to textures of different sizes",
        Obstacle::StoresNothing => "it stores nothing",
        Obstacle::NewCount => "it reads `num_workgroups`, which has just changed",
        Obstacle::Cheap => "it costs less to repeat than its results do to send",
    }
}

/// What would have a pass shared, or send less for it. An obstacle comes before a cause.
pub fn remedy(
    obstacle: Option<Obstacle>,
    cause: Option<Cause>,
    is_shadow_map: bool,
) -> &'static str {
    use Obstacle::*;
    match (obstacle, cause) {
        (Some(Atomics), _) => "Move the atomics into a short dispatch of their own",
        (Some(Depth | Sizes), _) => "Store to each in a dispatch of its own",
        (Some(StoresElsewhere | NotFollowed), _) => {
            "Store only to the invocation's own place, or if it does, name the pass in `SplitSafeDispatches`"
        }
        (Some(ReadsElsewhere), _) => "Read from one resource and store to another",
        (Some(UnknownRows), _) => "Upload the length from the host, or make it a constant",
        (Some(Unguarded), _) => "Return early where the id is past the end",
        (Some(NewCount), _) => "Keep the count steady, or pass it in a uniform",
        (Some(Cheap), _) => "Do more in each dispatch, or send less between them",
        _ if is_shadow_map => "Use fewer or smaller shadow maps, or alternate frames",
        (_, Some(Cause::Lists | Cause::ListsBuiltOnce)) => {
            "Use fewer views or batches, or alternate frames"
        }
        (_, Some(Cause::MultisampledFor(_) | Cause::MultisampledHistory)) => "Turn MSAA off",
        (_, Some(Cause::CountsSamples)) => "Make the queries in a pass of their own",
        (_, Some(Cause::Divergence)) => {
            "Store from a compute shader, each invocation to its own place"
        }
        (_, Some(Cause::SharedState)) => "Use a split, which divides the state between the devices",
        (_, Some(Cause::Immovable)) => "Use a format that can be copied",
        (_, Some(Cause::NoKnownReader)) => "Submit it together with the passes that read it",
        (_, Some(Cause::ReadBy(_)) | None) => {
            "Clamp how far the reading shader reaches, or alternate frames"
        }
    }
}
