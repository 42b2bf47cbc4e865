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

    public static bool IsSameName(string left, string right) => left.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant).SequenceEqual(right.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant));

    public static Func<Value, object?> For(Type type, NullabilityInfo nullability, JsonSerializerOptions json)
    {
        var read = Present(Nullable.GetUnderlyingType(type) ?? type, json);
        return value => value.Kind == ValueKind.Present ? read(value)
            : nullability.WriteState != NullabilityState.NotNull ? null
            : throw new InvalidCastException($"Column \"{value.Column}\" is NULL. Make its member nullable.");
    }

    private static Func<Value, object?> Present(Type type, JsonSerializerOptions json)
    {
        if (type.IsEnum)
            return value => Label(type, value.ToString(), value.Column);
        if (type.GetElementType() is { IsEnum: true } element)
        {
            return value =>
            {
                var labels = Array.ConvertAll(value.Get<string?[]>()!, label => Label(element, label ?? "", value.Column));
                var items = Array.CreateInstance(element, labels.Length);
                Array.Copy(labels, items, labels.Length);
                return items;
            };
        }

        if (ValueReaders.CanRead(type))
            return typeof(ValueMapper).GetMethod(nameof(Get), BindingFlags.NonPublic | BindingFlags.Static)!.MakeGenericMethod(type).CreateDelegate<Func<Value, object?>>();
        return value =>
        {
            try
            {
                return value.Get<JsonElement>().Deserialize(type, (value.Column.DataType.Element ?? value.Column.DataType).Name is "json" or "jsonb" ? json : Composite);
            }
            catch (Exception e) when (e is JsonException or NotSupportedException)
            {
                throw new InvalidCastException($"This value of column \"{value.Column}\" does not fit {type.Name}. Change the member's type, or read it as a JsonElement.");
            }
        };
    }

    private static object? Get<T>(Value value) => value.Get<T>();

    private static object Label(Type type, string label, Column column) =>
        Enum.TryParse(type, Array.Find(Enum.GetNames(type), name => IsSameName(name, label)) ?? (long.TryParse(label, out _) ? label : null), out var member)
            ? member
            : throw new InvalidCastException($"This value of column \"{column}\" is not a member of {type.Name}. Add it, or read the column as a string.");
}
