//! Keeping layouts for longer than their owner does.
//!
//! Vulkan lets a game destroy a layout while sets or pipelines that were made with it live on. The engine
//! allocates sets, compiles variants and records commands only later, and needs the layout for that.

use std::hash::Hash;

use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Holds<User, Layout> {
    layouts: FxHashMap<User, Layout>,
    /// Each layout's number of users, and whether its owner has given it up.
    users: FxHashMap<Layout, (usize, bool)>,
}

impl<User: Hash + Eq, Layout: Hash + Eq + Copy> Holds<User, Layout> {
    pub fn hold(&mut self, user: User, layout: Layout) {
        self.layouts.insert(user, layout);
        self.users.entry(layout).or_default().0 += 1;
    }

    /// Gives the user's layout, if that is now to be destroyed.
    pub fn let_go(&mut self, user: User) -> Option<Layout> {
        let layout = self.layouts.remove(&user)?;
        let users = self.users.get_mut(&layout)?;
        users.0 -= 1;
        (*users == (0, true)).then_some(layout)
    }

    /// Tells whether the layout can be destroyed at once.
    pub fn give_up(&mut self, layout: Layout) -> bool {
        let count = self.users.remove(&layout).map_or(0, |it| it.0);
        self.users.extend((count > 0).then_some((layout, (count, true))));
        count == 0
    }
}
