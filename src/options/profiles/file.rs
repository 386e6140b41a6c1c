//! Parses the configuration file. No error quotes a line of it, which may hold a key.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::UTF_8;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Error, Result, excerpt, invalid};
use crate::options::cosmos_options::CosmosOptions;
use crate::options::names::{find_option, normalize_option_name};
use crate::options::table as key;

/// The version of the format. A file may leave it out.
const FORMAT_VERSION: &str = "1";
const MAX_FILE_BYTES: u64 = 1024 * 1024;
const MAX_SHOWN_NAME_BYTES: usize = 40;
/// The catalogs that every session has.
const TAKEN_NAMES: [&str; 2] = ["cosmos", "datafusion"];

#[derive(Debug, Clone, Default)]
pub(super) struct Profile {
    pub(super) options: CosmosOptions,
    pub(super) init_file: Option<PathBuf>,
}

type Value<'a> = Spanned<DeValue<'a>>;

/// The text of a configuration file.
struct ConfigFile<'a> {
    path: &'a Path,
    text: &'a str,
}

/// Reads the profiles of a file, by their names.
pub(super) fn read(path: &Path) -> Result<BTreeMap<String, Profile>> {
    let unreadable = |reason: &dyn Display| invalid!("cannot read {}: {reason}", path.display());
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(&error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(unreadable(&"it is over the limit of 1 MB"));
    }
    // A byte-order mark may choose UTF-16.
    let (text, _, is_malformed) = UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let file = ConfigFile { path, text: &text };
    match text
        .find(['\u{fffd}', '\0'])
        .filter(|_| is_malformed || text.contains('\0'))
    {
        Some(position) => Err(file.error_at(position, "it is not UTF-8: save it as that")),
        None => file.profiles(),
    }
}

impl ConfigFile<'_> {
    fn error_at(&self, position: usize, reason: impl Display) -> Error {
        let before = self.text.as_bytes().iter().take(position);
        let line = 1 + before.filter(|byte| **byte == b'\n').count();
        invalid!("in {}, line {line}: {reason}", self.path.display())
    }

    fn profiles(&self) -> Result<BTreeMap<String, Profile>> {
        let root = DeTable::parse(self.text).map_err(|error| {
            self.error_at(error.span().map_or(0, |span| span.start), error.message())
        })?;
        let (root, mut profiles) = (root.get_ref(), BTreeMap::new());
        if let Some(version) = root.get("formatVersion")
            && scalar(version.get_ref()).as_deref() != Some(FORMAT_VERSION)
        {
            return Err(self.error_at(version.span().start, "this format needs a newer release"));
        }
        for (section, value) in root
            .iter()
            .filter(|(name, _)| name.get_ref() != "formatVersion")
        {
            let named = value
                .get_ref()
                .as_table()
                .filter(|_| section.get_ref() == "profiles");
            let hint = "each setting belongs under a heading such as [profiles.prod]";
            for (name, settings) in
                named.ok_or_else(|| self.error_at(section.span().start, hint))?
            {
                let (position, name) = (name.span().start, name.get_ref().to_string());
                let settings = settings.get_ref().as_table();
                let settings = settings.ok_or_else(|| self.error_at(position, hint))?;
                let profile = self.profile(&name, position, settings)?;
                profiles.insert(name, profile);
            }
        }
        Ok(profiles)
    }

    fn profile(&self, name: &str, position: usize, settings: &DeTable<'_>) -> Result<Profile> {
        if TAKEN_NAMES.contains(&name) || name.trim().is_empty() || name.contains('/') {
            let reason = format!("a profile is also a catalog, which cannot be named '{name}'");
            return Err(self.error_at(position, reason));
        }
        let mut flat = Vec::new();
        flatten("", settings, &mut flat);
        flat.sort_by_key(|(_, value)| value.span().start);
        let (mut profile, mut seen) = (Profile::default(), Vec::new());
        for (setting, value) in flat {
            let at_line = |error: Error| self.error_at(value.span().start, error);
            let normalized = normalize_option_name(&setting);
            if seen.contains(&normalized) {
                return Err(at_line(invalid!("{} is given twice", excerpt(&setting))));
            }
            seen.push(normalized);
            let Some(variable) = variable_in(value.get_ref()) else {
                let text = scalar(value.get_ref()).ok_or_else(|| {
                    at_line(invalid!(
                        "a value is text, a number, a flag, a list or {{ env = \"NAME\" }}"
                    ))
                })?;
                self.set(&mut profile, &setting, &text).map_err(at_line)?;
                continue;
            };
            // A variable may be set only where its profile is used, so that is when it is missed.
            let set = match std::env::var(variable)
                .ok()
                .filter(|text| !text.trim().is_empty())
            {
                Some(text) => self.set(&mut profile, &setting, &text),
                None => Err(invalid!(
                    "the profile {name} takes its {} from the environment variable {}, which is \
                     not set",
                    excerpt(&setting),
                    // A key may have been pasted in place of the name.
                    if variable.len() > MAX_SHOWN_NAME_BYTES {
                        "on that line"
                    } else {
                        variable
                    }
                )),
            };
            if let Err(error) = set {
                let problem = at_line(error).to_string();
                profile.options.problem.get_or_insert(problem);
            }
        }
        if !profile.options.is_set(key::ENDPOINT) && profile.options.problem.is_none() {
            let reason = format!("the profile {name} needs accountEndpoint or connectionString");
            return Err(self.error_at(position, reason));
        }
        Ok(profile)
    }

    fn set(&self, profile: &mut Profile, setting: &str, text: &str) -> Result<()> {
        let normalized = normalize_option_name(setting);
        let is_folder = find_option(&normalized).is_some_and(|option| {
            [
                key::UNDO_LOCATION,
                key::REJECTS_LOCATION,
                key::MIRROR_LOCATION,
            ]
            .iter()
            .any(|key| key.name == option.name)
        });
        match normalized.as_str() {
            "readonly" => {
                let flag = text.trim().to_lowercase().parse();
                profile.options.is_read_only =
                    flag.map_err(|_| invalid!("readOnly takes true or false"))?;
            }
            "init" => profile.init_file = Some(self.beside(text)),
            _ if is_folder && !text.contains("://") && !text.trim().is_empty() => {
                (profile.options).set(setting, &self.beside(text).to_string_lossy())?;
            }
            _ => {
                let earlier = profile.options.account().endpoint.clone();
                profile.options.set(setting, text)?;
                if earlier.is_some() && earlier != profile.options.account().endpoint {
                    let hint = "keep either accountEndpoint or connectionString";
                    return Err(invalid!("the profile names two accounts: {hint}"));
                }
            }
        }
        Ok(())
    }

    /// Returns a path, which may begin with `~/` or be relative to the file's folder.
    fn beside(&self, path: &str) -> PathBuf {
        match path.strip_prefix("~/").zip(std::env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.path.parent().unwrap_or(self.path).join(path),
        }
    }
}

/// Lists the settings of a table under their dotted names. TOML makes a table of each dot.
fn flatten<'a>(prefix: &str, table: &'a DeTable<'a>, flat: &mut Vec<(String, &'a Value<'a>)>) {
    for (name, value) in table {
        let name = format!("{prefix}{}", name.get_ref());
        match value.get_ref() {
            DeValue::Table(inner)
                if !inner.is_empty() && variable_in(value.get_ref()).is_none() =>
            {
                flatten(&format!("{name}."), inner, flat);
            }
            _ => flat.push((name, value)),
        }
    }
}

/// Returns the name in `{ env = "NAME" }`.
fn variable_in<'a>(value: &'a DeValue<'_>) -> Option<&'a str> {
    let table = value.as_table().filter(|table| table.len() == 1)?;
    table.get("env")?.get_ref().as_str()
}

/// Returns a value as the text of an option.
fn scalar(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .ok()?
            .to_string(),
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => {
            let items = items.iter().map(|item| item.get_ref().as_str());
            format!("[{}]", items.collect::<Option<Vec<_>>>()?.join(", "))
        }
        DeValue::Table(_) => return None,
    })
}
