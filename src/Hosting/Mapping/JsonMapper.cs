using System.Buffers;
using System.Collections.Concurrent;
using System.ComponentModel.DataAnnotations.Schema;
using System.Reflection;
using System.Runtime.InteropServices;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using CdcService.Replication;

namespace CdcService.Hosting.Mapping;

/// <summary>
/// Deserialises a JSON column or a composite. The serializer silently skips a key that is spelled in another style, and a member
/// that it may not set. So each key is first given its member's name, and each member gets a setter.
/// </summary>
internal sealed class JsonMapper
{
    private readonly JsonSerializerOptions _options;
    private readonly bool _hasFixedMembers;
    private readonly ConcurrentDictionary<JsonTypeInfo, Member[]> _members = new();

    /// <param name="options">They are copied.</param>
    /// <param name="hasFixedMembers">Whether all values have the same keys, so that a missing one is never just left out.</param>
    public JsonMapper(JsonSerializerOptions options, bool hasFixedMembers)
    {
        var resolver = options.TypeInfoResolver ?? new DefaultJsonTypeInfoResolver();
        _options = new JsonSerializerOptions(options) { IncludeFields = true, TypeInfoResolver = resolver.WithAddedModifier(AddSetters) };
        _options.MakeReadOnly();
        _hasFixedMembers = hasFixedMembers;
    }

    /// <exception cref="InvalidCastException">The value does not fit the type.</exception>
    public object? Read(Type type, Value value)
    {
        try
        {
            var renamed = new ArrayBufferWriter<byte>();
            using (var writer = new Utf8JsonWriter(renamed))
                Write(value.Get<JsonElement>(), type, writer);
            return JsonSerializer.Deserialize(renamed.WrittenSpan, type, _options);
        }
        catch (MissingMemberException e)
        {
            throw new InvalidCastException($"This value of column \"{value.Column}\" does not fit {type.Name}. {e.Message}");
        }
        catch (Exception e) when (e is JsonException or NotSupportedException or InvalidOperationException or ArgumentException)
        {
            throw new InvalidCastException(
                $"This value of column \"{value.Column}\" does not fit {type.Name}. "
                + "Change the member's type, or read it as a JsonElement.");
        }
    }

    private static void AddSetters(JsonTypeInfo type)
    {
        // A member that is marked [JsonIgnore] has no getter either.
        foreach (var property in type.Properties.Where(property => property is { Get: not null, Set: null }))
        {
            var target = property.AttributeProvider is MemberInfo member ? Settable.Of(member) : null;
            if (target?.Type == property.PropertyType)
                property.Set = target.Set;
        }
    }

    /// <summary>Copies JSON as it is, which keeps the digits of its numbers.</summary>
    private static void Copy(JsonElement json, Utf8JsonWriter writer) =>
        writer.WriteRawValue(JsonMarshal.GetRawUtf8Value(json), skipInputValidation: true);

    /// <summary>Whether a document that lacks the member would leave it with a null or zero that the type does not ask for.</summary>
    private bool NeedsValue(JsonPropertyInfo property, JsonTypeInfo type)
    {
        var member = property.AttributeProvider as MemberInfo;
        if (member?.GetCustomAttribute<NotMappedAttribute>() is not null)
            return false;
        if (property.AssociatedParameter is { IsMemberInitializer: false } parameter)
            return !parameter.HasDefaultValue && (_hasFixedMembers || !parameter.IsNullable);
        return member is not null
            && (_hasFixedMembers || !property.IsSetNullable)
            && Settable.Of(member) is { IsReadOnly: false }
            && Settable.StartsEmpty(member, type.ConstructorAttributeProvider as ConstructorInfo);
    }

    private Member[] MembersOf(JsonTypeInfo type)
    {
        var settable = type.Properties.Where(property =>
            !property.IsExtensionData && (property.Set is not null || property.AssociatedParameter is not null));
        return [.. settable.Select(property => new Member(property, NeedsValue(property, type)))];
    }

    private void Write(JsonElement json, Type type, Utf8JsonWriter writer)
    {
        var info = _options.GetTypeInfo(Nullable.GetUnderlyingType(type) ?? type);
        switch (info.Kind, json.ValueKind)
        {
            case (JsonTypeInfoKind.Object, JsonValueKind.Object):
                WriteObject(json, DerivedType(json, info) ?? info, writer);
                break;
            case (JsonTypeInfoKind.Enumerable, JsonValueKind.Array):
                writer.WriteStartArray();
                foreach (var item in json.EnumerateArray())
                    Write(item, info.ElementType!, writer);
                writer.WriteEndArray();
                break;
            case (JsonTypeInfoKind.Dictionary, JsonValueKind.Object):
                writer.WriteStartObject();
                foreach (var entry in json.EnumerateObject())
                {
                    writer.WritePropertyName(entry.Name);
                    Write(entry.Value, info.ElementType!, writer);
                }

                writer.WriteEndObject();
                break;
            default:
                Copy(json, writer);
                break;
        }
    }

    private JsonTypeInfo? DerivedType(JsonElement json, JsonTypeInfo type)
    {
        if (type.PolymorphismOptions is not { } kinds || !json.TryGetProperty(kinds.TypeDiscriminatorPropertyName, out var kind))
            return null;
        var derived = kinds.DerivedTypes.FirstOrDefault(each => each.TypeDiscriminator?.ToString() == kind.ToString()).DerivedType;
        return derived is null ? null : _options.GetTypeInfo(derived);
    }

    private void WriteObject(JsonElement json, JsonTypeInfo type, Utf8JsonWriter writer)
    {
        var keys = json.EnumerateObject().Select(entry => entry.Name).ToList();
        var owners = Assign(keys, type);
        writer.WriteStartObject();
        foreach (var entry in json.EnumerateObject())
        {
            var property = owners.GetValueOrDefault(entry.Name);
            writer.WritePropertyName(property?.Name ?? entry.Name);
            if (property is { CustomConverter: null })
                Write(entry.Value, property.PropertyType, writer);
            else
                Copy(entry.Value, writer);
        }

        writer.WriteEndObject();
    }

    /// <summary>Finds the member of each key that has one.</summary>
    /// <exception cref="MissingMemberException">A member that needs a value has no key.</exception>
    private Dictionary<string, JsonPropertyInfo> Assign(List<string> keys, JsonTypeInfo type)
    {
        var owners = new Dictionary<string, JsonPropertyInfo>();
        var missing = new List<Member>();

        // A key that has a member's very name belongs to that member, however much it is like another.
        foreach (var member in _members.GetOrAdd(type, MembersOf).OrderBy(member => !keys.Contains(member.Property.Name)))
        {
            var free = keys.FindAll(key => !owners.ContainsKey(key));
            var matches = Names.Closest(free, key => key, member.Property.Name);
            if (matches.Count == 0 && member.DeclaredName is { } declared)
                matches = Names.Closest(free, key => key, declared);
            if (matches is [.., var key])
                owners[key] = member.Property;
            else if (member.NeedsValue)
                missing.Add(member);
        }

        // Writers leave out zeros, and older documents lack newer members. So a zero is wrong only where a key is left over,
        // which may be the member's own in another spelling.
        var mayBeMisspelt = _hasFixedMembers || keys.Exists(key => !owners.ContainsKey(key) && !key.StartsWith('$'));
        if (missing.Find(member => mayBeMisspelt || !member.Property.PropertyType.IsValueType) is { } lacking)
        {
            throw new MissingMemberException(
                $"It has no member that is named like {type.Type.Name}.{lacking.Name}. "
                + $"Rename that, {(_hasFixedMembers ? "mark it [NotMapped]" : "make it nullable")}, or give it a default.");
        }

        return owners;
    }

    private sealed record Member(JsonPropertyInfo Property, bool NeedsValue)
    {
        public string Name => (Property.AttributeProvider as MemberInfo)?.Name ?? Property.Name;

        public string? DeclaredName { get; } = Names.Declared(Property.AttributeProvider as MemberInfo);
    }
}
