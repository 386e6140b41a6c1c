//! A check: makes a mirror's contents those of its container.

use super::catch_up::catch_up;
use super::contents::Contents;
use super::reconcile::reconcile;
use super::source::{Source, Stop};
use super::state::{State, now_in_milliseconds};
use crate::cosmos::ContainerDetails;
use crate::error::{Result, invalid};
use crate::plan::folder::Folder;

/// How much of the container's changes a check finds.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Extent {
    /// Only the feed's, which is enough to know the columns.
    Writes,
    WritesAndDeletes,
}

/// Afterwards, each document that existed throughout is there once, and no older than at the start.
/// If it fails, the contents must be dropped.
pub(super) async fn check(
    contents: &mut Contents,
    source: &Source,
    extent: Extent,
) -> Result<(), Stop> {
    let before = (contents.written(), contents.deleted);
    let outcome = find_changes(contents, source, extent).await;
    // A container that was made again meanwhile looks like a great many deletes, or like some error.
    if matches!(outcome, Err(Stop::Failed(_))) || (contents.written(), contents.deleted) != before {
        match source.container().refresh_details().await {
            Ok(details) => check_is_source(&contents.state, &contents.folder, source, &details)?,
            Err(error) => return outcome.and(Err(error.into())),
        }
    }
    outcome
}

async fn find_changes(
    contents: &mut Contents,
    source: &Source,
    extent: Extent,
) -> Result<(), Stop> {
    let started = now_in_milliseconds();
    check_is_source(&contents.state, &contents.folder, source, &source.details)?;
    source.read_after(&contents.state);
    let cut_off = cut_off(&contents.state, source)?;
    catch_up(contents, source, cut_off, |_| true, |_| ()).await?;
    if extent == Extent::WritesAndDeletes {
        let expiry = source.expiry();
        if expiry.default_ttl.is_some() {
            contents.remove_replaced_rows(false).await?;
            contents.remove_expired(expiry).await?;
        }
        // Under another TTL, documents that had expired may be back.
        let lists_all = contents.state.default_ttl != expiry.default_ttl;
        reconcile(contents, source, cut_off, lists_all).await?;
        (contents.state.default_ttl, contents.state.checked_at) = (expiry.default_ttl, started);
    }
    Ok(contents.remove_replaced_rows(false).await?)
}

/// Returns a time before which every write has reached the replicas that are read.
pub(super) fn cut_off(state: &State, source: &Source) -> Result<i64> {
    let delay = state.options()?.mirror().max_write_delay.as_secs();
    Ok(source.account.now.saturating_sub_unsigned(delay).max(0))
}

/// Fails unless the container is the one that the mirror was loaded from.
pub(super) fn check_is_source(
    state: &State,
    folder: &Folder,
    source: &Source,
    details: &ContainerDetails,
) -> Result<()> {
    let (rid, container) = (state.container_rid.as_str(), &source.container().location);
    let problem = if state.account != source.account.name {
        format!(
            "is of the account {}, not {}",
            state.account, source.account.name
        )
    } else if state.container != *container {
        format!("is of {}, not {container}", state.container)
    } else if details.definition["_rid"] != rid || source.container().rid() != rid {
        format!("is of an earlier {container}, which was deleted and made again")
    } else {
        return Ok(());
    };
    Err(invalid!(
        "the mirror at {} {problem}. It is unchanged: REFRESH MIRROR ... FULL loads it again, as a \
         new version",
        folder.display_path
    ))
}
