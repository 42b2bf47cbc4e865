using System.Collections.Concurrent;
using System.Data.Common;
using System.Reflection;
using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.EntityFrameworkCore;
using Npgsql;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>
/// Reads a value as Npgsql would hand it to EF. The common types are parsed here. Any other is cast by the server, on the
/// application's own data source, since only that knows its enums, plugins and JSON options.
/// </summary>
/// <param name="withContext">Runs work on a context of the application.</param>
internal sealed class ProviderValues(Func<Func<DbContext, object>, object> withContext)
{
    private static readonly HashSet<string> Parsed =
    [
        "bool", "int2", "int4", "int8", "float4", "float8", "numeric", "text", "varchar", "bpchar", "citext", "uuid", "bytea", "json",
        "jsonb", "date", "time", "timestamp", "timestamptz", "interval",
    ];

    private readonly bool _readsLocalTimes = AppContext.TryGetSwitch("Npgsql.EnableLegacyTimestampBehavior", out var isOn) && isOn;

    /// <summary>Returns the reader of values that are not NULL.</summary>
    public Func<Value, object> For(Type type, string storeType)
    {
        var parse = Parser(type);
        var field = typeof(DbDataReader).GetMethod(nameof(DbDataReader.GetFieldValue))!.MakeGenericMethod(type);
        var labels = new ConcurrentDictionary<string, object>();
        return value =>
        {
            var dataType = value.Column.DataType.Element ?? value.Column.DataType;
            var isParsed = Parsed.Contains(dataType.Name) && !(_readsLocalTimes && dataType.Name == "timestamptz");
            if (parse is not null && isParsed && TryParse(parse, type, value) is { } parsed)
                return parsed;

            var text = value.ToString();
            return type.IsEnum ? labels.GetOrAdd(text, _ => Cast()) : Cast();

            object Cast() => withContext(context => CastOnServer(context, text, storeType, field, value.Column));
        };
    }

    private static Func<Value, object?>? Parser(Type type)
    {
        if (type == typeof(byte))
            return value => value.Get<short>() is >= 0 and <= byte.MaxValue and var number ? (byte)number : null;
        if (!type.IsGenericType || type.GetGenericTypeDefinition() != typeof(List<>))
            return ValueMapper.Plain(type);
        var array = ValueMapper.Plain(type.GenericTypeArguments[0].MakeArrayType());
        return array is null ? null : value => Activator.CreateInstance(type, [array(value)]);
    }

    /// <summary>Returns null for a form that only Npgsql may read. A <c>numeric</c> that would be rounded is an error.</summary>
    private static object? TryParse(Func<Value, object?> parse, Type type, Value value)
    {
        try
        {
            return Infinity(type, value) ?? parse(value);
        }
        catch (InvalidCastException) when ((value.Column.DataType.Element ?? value.Column.DataType).Name != "numeric")
        {
            return null;
        }
    }

    /// <summary>Npgsql stores a time that was never set as <c>-infinity</c>, so these are too common to ask the server.</summary>
    private static object? Infinity(Type type, Value value)
    {
        var isLatest = value.Text.SequenceEqual("infinity"u8);
        if (!isLatest && !value.Text.SequenceEqual("-infinity"u8))
            return null;
        if (type == typeof(DateTime))
            return isLatest ? DateTime.MaxValue : DateTime.MinValue;
        if (type == typeof(DateTimeOffset))
            return isLatest ? DateTimeOffset.MaxValue : DateTimeOffset.MinValue;
        if (type == typeof(DateOnly))
            return isLatest ? DateOnly.MaxValue : DateOnly.MinValue;
        return null;
    }

    private static object CastOnServer(DbContext context, string text, string storeType, MethodInfo field, Column column)
    {
        context.Database.OpenConnection();
        try
        {
            using var command = context.Database.GetDbConnection().CreateCommand();
            command.CommandText = $"select $1::text::{storeType}";
            command.Parameters.Add(new NpgsqlParameter { Value = text });
            using var reader = command.ExecuteReader();
            reader.Read();
            return field.Invoke(reader, BindingFlags.DoNotWrapExceptions, null, [0], null)!;
        }
        catch (Exception e) when (e is not NpgsqlException || e is PostgresException { SqlState: ['2', '2' or '3', ..] or ['4', '2', ..] })
        {
            // The exception's message is left out, because it may quote the value. Any other failure of the server is retried.
            throw new InvalidCastException(
                $"This value of column \"{column}\" cannot be read as {field.ReturnType.Name} from {storeType}: {e.GetType().Name}. "
                + "Correct the model, or leave the member out with the argument \"without\".");
        }
        finally
        {
            context.Database.CloseConnection();
        }
    }
}
