//! The words of SQL that the shell completes and colours.

use super::tokens::{Kind, Token};

/// The words that start a statement.
pub(crate) const VERBS: &str = "\
    ALTER ASSERT BACKUP COPY CREATE DEALLOCATE DELETE DESCRIBE DROP EXECUTE EXPLAIN INSERT MERGE \
    PREPARE PREVIEW REFRESH RESET RESTORE SELECT SET SHOW SUMMARIZE TRUNCATE UNDO UPDATE USE VACUUM \
    VALUES WITH";

/// The words that a name can only be in quotes.
const RESERVED: &str = "\
    ALL AND ARRAY AS ASC BETWEEN BY CASE CAST CROSS DEFAULT DESC DISTINCT ELSE END EXCEPT EXISTS \
    FALSE FROM FULL GROUP HAVING ILIKE IN INNER INTERSECT INTERVAL INTO IS JOIN LEFT LIKE LIMIT \
    NOT NULL OFFSET ON OR ORDER OUTER QUALIFY RIGHT SELECT SET TABLE THEN TO TRUE UNION UNNEST \
    USING VALUES WHEN WHERE WITH";

const OTHERS: &str = "\
    ANALYZE BIGINT BOOLEAN CASCADE CATALOG COSMOS_CHANGE_FEED CSV DATABASE DATABASES DBPROPERTIES \
    DECIMAL DOUBLE EXTERNAL FILTER IF JSON LATERAL LOCATION MATCHED MIRROR MIRRORS NULLS OPTIONS \
    ORDINALITY OVER PARQUET PARTITION PARTITIONED RECURSIVE REPLACE STORED TABLES TBLPROPERTIES \
    TRY_CAST UNBOUNDED VARCHAR VERBOSE VIEW";

/// Keywords that are more often names, and so are completed but not coloured.
const ALSO_NAMES: &str = "COSMOS DATE FIRST HISTORY LAST NAME SOURCE TARGET TIMESTAMP";

/// Returns every keyword, in capitals.
pub(crate) fn all() -> impl Iterator<Item = &'static str> {
    let lists = [VERBS, RESERVED, OTHERS, ALSO_NAMES];
    lists.into_iter().flat_map(str::split_whitespace)
}

pub(crate) fn is_keyword(token: &Token) -> bool {
    token.kind == Kind::Word
        && [VERBS, RESERVED, OTHERS]
            .iter()
            .any(|list| has(list, token.text))
}

pub(crate) fn is_reserved(word: &str) -> bool {
    has(RESERVED, word)
}

fn has(list: &str, word: &str) -> bool {
    (list.split_whitespace()).any(|keyword| keyword.eq_ignore_ascii_case(word))
}
