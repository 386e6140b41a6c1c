-- Limits a load to 95% of a container's throughput. The limit is shared with every other process
-- that names the same throughput control group, including Spark jobs.
-- cargo run -- --demo -f examples/throughput_control.sql

CREATE DATABASE IF NOT EXISTS cosmos.`database-v4`;
CREATE TABLE IF NOT EXISTS cosmos.`database-v4`.customer TBLPROPERTIES (manualThroughput = '4000');

-- The control container needs the key /groupId, and TTL turned on.
CREATE TABLE IF NOT EXISTS cosmos.`database-v4`.ThroughputControl USING cosmos.oltp
OPTIONS (spark.cosmos.database = 'database-v4')
TBLPROPERTIES (partitionKeyPath = '/groupId', autoScaleMaxThroughput = '4000',
               indexingPolicy = 'AllProperties', defaultTtlInSeconds = '-1');

COPY (SELECT value::VARCHAR AS id, value % 5 AS tier FROM range(200))
TO 'cosmos://database-v4/customer' STORED AS COSMOS OPTIONS (
  'spark.cosmos.throughputControl.enabled' 'true',
  'spark.cosmos.throughputControl.name' 'NightlyLoad',
  'spark.cosmos.throughputControl.targetThroughputThreshold' '0.95',
  'spark.cosmos.throughputControl.globalControl.database' 'database-v4',
  'spark.cosmos.throughputControl.globalControl.container' 'ThroughputControl'
);

-- The control container now holds a document for the group, and one with this process's share.
SELECT groupId, allocatedThroughput FROM cosmos.`database-v4`.ThroughputControl ORDER BY groupId;
