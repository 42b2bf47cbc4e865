using System.Reflection;
using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Replication;
using CdcService.Replication.Types;

namespace CdcService.Hosting;

/// <summary>Reads a value as a member's type. No error quotes the value.</summary>
internal static class ValueMapper
{
    // A composite's fields are named like columns.
    private static readonly JsonSerializerOptions Composite = new(JsonSerializerDefaults.Web)
    {
        PropertyNamingPolicy = JsonNamingPolicy.SnakeCaseLower,
        Converters = { new JsonStringEnumConverter(JsonNamingPolicy.SnakeCaseLower) },
    };

    public static bool IsSameName(string left, string right) => Normalize(left).SequenceEqual(Normalize(right));

    public static Func<Value, object?> For(Type type, NullabilityInfo nullability, JsonSerializerOptions json)
    {
        var read = Present(Nullable.GetUnderlyingType(type) ?? type, json);
        return value =>
        {
            if (value.Kind == ValueKind.Present)
                return read(value);
            if (nullability.WriteState == NullabilityState.NotNull)
                throw new InvalidCastException($"Column \"{value.Column}\" is NULL. Make its member nullable.");
            return null;
        };
    }

    private static IEnumerable<char> Normalize(string name) => name.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant);

    private static Func<Value, object?> Present(Type type, JsonSerializerOptions json)
    {
        if (type.IsEnum)
            return value => Label(type, value.ToString(), value.Column);
        if (type.GetElementType() is { IsEnum: true } element)
            return value => Labels(element, value);
        if (ValueReaders.CanRead(type))
        {
            var get = typeof(ValueMapper).GetMethod(nameof(Get), BindingFlags.NonPublic | BindingFlags.Static)!;
            return get.MakeGenericMethod(type).CreateDelegate<Func<Value, object?>>();
        }

        return value => Deserialize(type, value, json);
    }

    private static object? Deserialize(Type type, Value value, JsonSerializerOptions json)
    {
        try
        {
            var dataType = value.Column.DataType.Element ?? value.Column.DataType;
            var options = dataType.Name is "json" or "jsonb" ? json : Composite;
            return value.Get<JsonElement>().Deserialize(type, options);
        }
        catch (Exception e) when (e is JsonException or NotSupportedException)
        {
            throw new InvalidCastException(
                $"This value of column \"{value.Column}\" does not fit {type.Name}. "
                + "Change the member's type, or read it as a JsonElement.");
        }
    }

    private static object? Get<T>(Value value) => value.Get<T>();

    private static Array Labels(Type element, Value value)
    {
        var labels = Array.ConvertAll(value.Get<string?[]>()!, label => Label(element, label ?? "", value.Column));
        var items = Array.CreateInstance(element, labels.Length);
        Array.Copy(labels, items, labels.Length);
        return items;
    }

    /// <summary>Finds the enum's member that is named like the label, or else takes the label as a number.</summary>
    private static object Label(Type type, string label, Column column)
    {
        var text = Array.Find(Enum.GetNames(type), name => IsSameName(name, label));
        if (text is null && long.TryParse(label, out _))
            text = label;
        if (Enum.TryParse(type, text, out var member))
            return member;
        throw new InvalidCastException(
            $"This value of column \"{column}\" is not a member of {type.Name}. Add it, or read the column as a string.");
    }
}
