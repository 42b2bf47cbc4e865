using System.Reflection;
using CdcService.Replication;

namespace CdcService.Hosting.Mapping;

/// <summary>Reads a label as the enum's member that is named like it, or else as a number.</summary>
internal sealed class EnumMapper(Type type)
{
    private readonly Dictionary<FieldInfo, string?> _declared = type
        .GetFields(BindingFlags.Public | BindingFlags.Static)
        .ToDictionary(member => member, Names.Declared);

    public object Read(Value value) => Member(value.ToString(), value.Column);

    public Array ReadArray(Value value)
    {
        var members = Array.ConvertAll(value.Get<string?[]>()!, label => Member(label ?? "", value.Column));
        var items = Array.CreateInstance(type, members.Length);
        Array.Copy(members, items, members.Length);
        return items;
    }

    private object Member(string label, Column column)
    {
        if (Find(label) is { } member)
        {
            // Labels such as "A+" and "A-" are both named like A, and only one of them can be meant.
            var labels = (column.DataType.Element ?? column.DataType).Labels ?? [];
            var isNamedExactly = label == NameOf(member);
            if (isNamedExactly || !labels.Any(other => other != label && Find(other) == member))
                return member.GetValue(null)!;
            throw new InvalidCastException(
                $"Several labels of column \"{column}\" are named like {type.Name}.{member.Name}. Give each a member with [PgName].");
        }

        if (long.TryParse(label, out _) && Enum.TryParse(type, label, out var numbered))
            return numbered;
        throw new InvalidCastException(
            $"This value of column \"{column}\" is not a member of {type.Name}. Add it, or read the column as a string.");
    }

    private string NameOf(FieldInfo member) => _declared[member] ?? member.Name;

    private FieldInfo? Find(string label)
    {
        var matches = Names.Closest(_declared.Keys, NameOf, label);
        if (matches.Count == 0)
            matches = Names.Closest(_declared.Keys, member => member.Name, label);
        return matches is [var only] ? only : null;
    }
}
