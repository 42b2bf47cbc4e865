using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>What PostgreSQL's JDBC driver reports of a column, which Debezium's column mappers go by.</summary>
internal static class JdbcType
{
    public static bool IsText(DataType type) => type.Name is "text" or "varchar" or "bpchar" or "name" or "char" || type.Labels is not null;

    /// <summary>An array has the size of its elements.</summary>
    public static (int Length, int Scale) SizeOf(DataType type)
    {
        var modifier = type.Modifier;
        var precision = (modifier & 0xFFFF) is <= 6 and var given ? given : 6;

        // This is the width of the seconds' fraction, with its point.
        var fraction = precision switch { 0 => 0, 1 => 3, _ => precision + 1 };
        return (type.Element ?? type).Name switch
        {
            "bool" or "char" => (1, 0),
            "int2" => (5, 0),
            "int4" or "oid" => (10, 0),
            "int8" => (19, 0),
            "float4" => (8, 8),
            "float8" => (17, 17),
            "numeric" => modifier < 0 ? (0, 0) : ((modifier - 4) >> 16, (modifier - 4) & 0xFFFF),
            "varchar" or "bpchar" when modifier >= 0 => (modifier - 4, 0),
            "bit" or "varbit" when modifier >= 0 => (modifier, 0),
            "date" => (13, 0),
            "time" => (8 + fraction, precision),
            "timetz" => (14 + fraction, precision),
            "timestamp" => (22 + fraction, precision),
            "timestamptz" => (28 + fraction, precision),
            "interval" => (49, precision),
            _ => (int.MaxValue, 0),
        };
    }
}
