import java.sql.*;
import java.util.*;

/** Prints what PostgreSQL's JDBC driver finds at a URL. */
public class Metadata {
    static void print(String name, ResultSet rows, String... columns) throws SQLException {
        List<String> found = new ArrayList<>();
        while (rows.next()) {
            for (String column : columns) found.add(rows.getString(column));
        }
        System.out.println(name + " " + found);
    }

    public static void main(String[] arguments) throws SQLException {
        Connection connection = DriverManager.getConnection(arguments[0]);
        DatabaseMetaData data = connection.getMetaData();
        print("catalogs", data.getCatalogs(), "TABLE_CAT");
        print("schemas", data.getSchemas(), "TABLE_SCHEM");
        print("tables", data.getTables(null, "shop", "%", new String[] {"TABLE"}), "TABLE_NAME");
        print("views", data.getTables(null, null, null, new String[] {"VIEW"}), "TABLE_NAME");
        print("columns", data.getColumns(null, "public", "sal_s", "%"), "COLUMN_NAME", "TYPE_NAME");
        print("keys", data.getPrimaryKeys(null, "shop", "orders"), "COLUMN_NAME");
        print("references", data.getImportedKeys(null, "shop", "orders"), "FK_NAME");
        print("indexes", data.getIndexInfo(null, "shop", "orders", false, true), "INDEX_NAME");
        print("functions", data.getFunctions(null, "shop", "%"), "FUNCTION_NAME");
        print("procedures", data.getProcedures(null, "shop", "%"), "PROCEDURE_NAME");
        print("types", data.getUDTs(null, "shop", "%", null), "TYPE_NAME");
        System.out.println("known " + data.getTypeInfo().next() + " " + data.getSQLKeywords().contains("qualify"));

        connection.setSchema("shop");
        connection.setReadOnly(true);
        connection.setAutoCommit(false);
        PreparedStatement query = connection.prepareStatement(
            "SELECT id, shipTo FROM orders WHERE total > ? AND CAST(placedAt AS TIMESTAMP) > ? ORDER BY total DESC LIMIT ?");
        query.setFetchSize(1);
        // From the fifth run on, the driver keeps the statement and asks for binary values.
        for (int run = 0; run < 7; run++) {
            query.setDouble(1, 2500);
            query.setTimestamp(2, Timestamp.valueOf("2020-01-01 00:00:00"));
            query.setInt(3, 1);
            ResultSet rows = query.executeQuery();
            print(connection.getSchema() + " " + rows.getMetaData().getColumnTypeName(2), rows, "id");
        }
        connection.commit();
    }
}
