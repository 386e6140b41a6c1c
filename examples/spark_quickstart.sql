-- The steps of the quickstart of Microsoft's Spark connector.
-- cargo run -- --demo -f examples/spark_quickstart.sql

CREATE DATABASE IF NOT EXISTS cosmos.sampleDB;
CREATE TABLE IF NOT EXISTS cosmos.sampleDB.sampleContainer USING cosmos.oltp
TBLPROPERTIES (partitionKeyPath = '/id', manualThroughput = '1100');

-- df.write.format("cosmos.oltp").mode("APPEND").save()
COPY (
  SELECT * FROM (VALUES ('owl', 'Barn owl', 3, true), ('dodo', 'Dodo', 17, false)) AS birds(id, name, age, isAlive)
) TO 'cosmos://sampleDB/sampleContainer' STORED AS COSMOS;

-- The columns are inferred, and the filter runs in the service.
DESCRIBE cosmos.sampleDB.sampleContainer;
SELECT * FROM cosmos.sampleDB.sampleContainer WHERE isAlive;

-- Declare the columns, as spark.read.schema(...) does. A column that no document has is NULL.
CREATE EXTERNAL TABLE declared (id VARCHAR, name VARCHAR, type VARCHAR, age INT, isAlive BOOLEAN)
STORED AS COSMOS LOCATION 'sampleDB/sampleContainer';
SELECT * FROM declared ORDER BY age;

-- Without inference, each document is JSON text in _rawBody.
CREATE EXTERNAL TABLE raw STORED AS COSMOS LOCATION 'sampleDB/sampleContainer'
OPTIONS ('spark.cosmos.read.inferSchema.enabled' 'false');
SELECT id, _rawBody ->> 'name' AS name FROM raw ORDER BY id;
