//! Tests that the imports of the project's own code form no circle, and point down its layers.

use std::collections::{BTreeMap, BTreeSet};

use syn::UseTree;
use syn::visit::{self, Visit};

use crate::support::sources::{SourceFile, parse_crate};

/// A module path below a crate's root.
type Module = Vec<String>;

/// For each module, the modules that it imports from.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// The library's layers, as in `docs/architecture.md`. Each imports only from those after it.
const LAYERS: &[&str] = &[
    "shell",
    "server",
    "frontend",
    "emulator",
    "distributed",
    "session",
    "catalog",
    "table",
    "transfer",
    "mirror",
    "files",
    "write",
    "feed",
    "scan",
    "plan",
    "documents",
    "functions",
    "storage",
    "cosmos",
    "query",
    "json",
    "options",
    "error",
    "warning",
    "lock",
    "fuzz",
];

#[test]
fn no_folder_has_an_import_circle() {
    for folder in ["src", "tests/it", "benches/suite"] {
        let imports = imports_of(&parse_crate(folder));
        assert!(!imports.is_empty(), "{folder}");
        assert_eq!(in_circles(&imports), [""; 0], "in {folder}");
    }
}

#[test]
fn a_circle_between_a_file_and_a_folder_is_found() {
    let file = |module: &str, text: &str| SourceFile {
        module: module.split('/').map(str::to_owned).collect(),
        syntax: syn::parse_file(text).unwrap(),
    };
    let files = [
        file(
            "scan/exec",
            "use super::{spec::Scan, rules::{join::Join as J}};",
        ),
        file("scan/spec", "fn f() { crate::scan::tasks::run() }"),
        file("scan/rules/join", "fn f(_: crate::scan::exec::Exec) {}"),
        file("scan/tasks", "mod tests { use super::*; }"),
        file("scan/rules", ""),
        file("scan", ""),
    ];
    assert_eq!(in_circles(&imports_of(&files)), ["scan/exec", "scan/rules"]);
}

#[test]
fn the_library_imports_only_down_its_layers() {
    let layer = |name: &String| LAYERS.iter().position(|layer| layer == name).expect(name);
    for (importer, imported) in imports_of(&parse_crate("src")) {
        for module in imported {
            if let ([from], [to]) = (&importer[..], &module[..]) {
                assert!(layer(from) < layer(to), "{from} imports from {to}");
            }
        }
    }
}

#[test]
fn the_front_ends_use_only_the_public_api() {
    let imports = imports_of(&parse_crate("src"));
    let imported_by = |name: &str| {
        imports[&vec![name.to_owned()]]
            .iter()
            .filter(|module| module.len() == 1)
            .flatten()
            .collect::<Vec<_>>()
    };
    assert_eq!(
        imported_by("shell"),
        ["distributed", "emulator", "frontend", "server"]
    );
    assert_eq!(imported_by("server"), ["distributed", "frontend"]);
    assert_eq!(imported_by("frontend"), ["emulator"]);
}

/// The imports among the files and subfolders of each folder. A subfolder counts as one module.
fn imports_of(files: &[SourceFile]) -> Imports {
    let modules: BTreeSet<&Module> = files.iter().map(|file| &file.module).collect();
    let mut imports = Imports::new();
    for file in files {
        let mut paths = Paths::default();
        paths.visit_file(&file.syntax);
        for path in paths.0 {
            let (from, to) = (&file.module, resolve(&path, &file.module, &modules));
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let sibling = |module: &Module| module.iter().take(shared + 1).cloned().collect();
            if *from != to {
                imports
                    .entry(sibling(from))
                    .or_default()
                    .insert(sibling(&to));
            }
        }
    }
    imports
}

/// The module that a path in `file` leads into. A path to anything else gives `file` itself.
fn resolve(path: &[String], file: &Module, modules: &BTreeSet<&Module>) -> Module {
    let mut module = file.clone();
    for name in path {
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ => {
                module.push(name.clone());
                if !modules.contains(&module) {
                    module.pop();
                    break;
                }
            }
        }
    }
    module
}

/// The modules that import from themselves by way of their siblings or their folder's `mod.rs`.
fn in_circles(imports: &Imports) -> Vec<String> {
    let reaches_itself = |start: &&Module| {
        let (mut seen, mut pending) = (BTreeSet::new(), vec![*start]);
        while let Some(module) = pending.pop() {
            let imported = imports.get(module).into_iter().flatten();
            pending.extend(imported.filter(|next| seen.insert(*next)));
        }
        seen.contains(start)
    };
    imports
        .keys()
        .filter(reaches_itself)
        .map(|module| module.join("/"))
        .collect()
}

/// Collects the paths that a file names, in `use` items and elsewhere.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let extended = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add_tree(&extended(&path.ident), &path.tree),
            UseTree::Name(name) => self.0.push(extended(&name.ident)),
            UseTree::Rename(rename) => self.0.push(extended(&rename.ident)),
            UseTree::Glob(_) => self.0.push(prefix.to_vec()),
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_tree(prefix, item);
                }
            }
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.0.push(
                path.segments
                    .iter()
                    .map(|segment| segment.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }

    // `pub(in ...)` imports nothing, and an inline module holds only unit tests or constants.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}
