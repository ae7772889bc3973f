//! Writing a frame's graph and program to the files that `DEVICE_GROUP_GRAPH` names.

use std::{fs, io, path::PathBuf};

use device_group_graph::{Graph, Program, graphviz, listing};

pub struct Dump {
    path: PathBuf,
    submissions: usize,
    clusters: String,
    listings: String,
}

impl Dump {
    /// `None` unless the variable is set.
    pub fn if_wanted() -> Option<Self> {
        let path = device_group_plan::env::variable("DEVICE_GROUP_GRAPH")
            .filter(|it| !it.is_empty())?
            .into();
        Some(Self { path, submissions: 0, clusters: String::new(), listings: String::new() })
    }

    pub fn add(&mut self, graph: &Graph, program: &Program) {
        let listed = listing(graph, program);
        if !listed.is_empty() {
            self.submissions += 1;
            self.clusters += &graphviz(&format!("submission_{}", self.submissions), graph, program);
            self.listings += &format!("# submission {}\n{listed}", self.submissions);
        }
    }

    /// Replaces the files with this frame's, if it has drawn a picture, which a game's very last may not have. Gives itself
    /// back, unless they cannot be written.
    pub fn end_frame(self, has_picture: bool) -> Option<Self> {
        let written = if self.submissions == 0 || !has_picture { Ok(()) } else { self.write() };
        written
            .inspect_err(|error| {
                tracing::error!("cannot write the graph to {}: {error}", self.path.display())
            })
            .ok()?;
        Some(Self { submissions: 0, clusters: String::new(), listings: String::new(), ..self })
    }

    fn write(&self) -> io::Result<()> {
        fs::write(&self.path, format!("digraph frame {{\n{}}}\n", self.clusters))?;
        fs::write(self.path.with_added_extension("txt"), &self.listings)
    }
}
