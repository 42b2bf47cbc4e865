using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Compares a table's columns with an index's fields, at every level. A field that exists keeps its type. One that is
/// missing comes from the sink's mappings, or else from a dynamic template, or else from the column's type.
/// </summary>
internal sealed class FieldPlan
{
    private readonly DynamicTemplates _templates;

    /// <param name="table">The table.</param>
    /// <param name="actual">The mappings that the index has.</param>
    /// <param name="asked">The mappings in the sink's configuration.</param>
    public FieldPlan(Table table, JsonObject actual, JsonObject asked)
    {
        _templates = new DynamicTemplates(actual);
        Additions = Plan(table.Columns, actual, asked, "", PolicyOf(actual, asked, NewFields.Mapped));
    }

    private enum NewFields
    {
        Mapped,
        LeftUnindexed,
        Refused,
    }

    /// <summary>The <c>properties</c> to send to the index.</summary>
    public JsonObject Additions { get; }

    /// <summary>The columns that a strict mapping lacks, so that it refuses every row.</summary>
    public List<string> Refused { get; } = [];

    /// <summary>The fields that cannot hold their columns, each as a clause, and whether someone may have meant it.</summary>
    public List<(string Clause, bool MayBeMeant)> Misfits { get; } = [];

    /// <summary>The fields that work, but less well than those of a new index, each as a clause.</summary>
    public List<string> Guesses { get; } = [];

    /// <summary>The paths of the JSON columns whose members the server has indexed by its guesses.</summary>
    public List<string> GuessedObjects { get; } = [];

    /// <summary>A strict mapping in the sink's own configuration is meant for the server's guesses, and not for cdc's fields.</summary>
    private static NewFields PolicyOf(JsonObject? actual, JsonObject? asked, NewFields inherited) =>
        (actual ?? asked).Text("dynamic") switch
        {
            null => inherited,
            "false" or "runtime" => NewFields.LeftUnindexed,
            "strict" when asked.Text("dynamic") != "strict" => NewFields.Refused,
            _ => NewFields.Mapped,
        };

    private JsonObject Plan(IReadOnlyList<Column> columns, JsonObject? actual, JsonObject? asked, string prefix, NewFields policy)
    {
        var additions = new JsonObject();
        foreach (var column in columns)
        {
            var path = prefix + column.Name;
            var askedField = asked.Field(column.Name);
            JsonObject? addition = null;
            if (actual.Field(column.Name) is { } field)
                addition = Amend(column.DataType, field, askedField, path, policy);
            else if (askedField is not null || policy == NewFields.Mapped)
                addition = Make(column.DataType, askedField, path, policy);
            else if (policy == NewFields.Refused)
                Refused.Add(path);

            if (addition is not null)
                additions[column.Name] = addition;
        }

        return additions;
    }

    private JsonObject Make(DataType type, JsonObject? asked, string path, NewFields policy)
    {
        var kind = FieldTypes.KindOf(type);
        var field = _templates.FieldFor(path, kind) ?? FieldTypes.Of(kind);
        if (asked is not null)
        {
            var isOtherType = asked.Text("type") is { } askedType && askedType != field.FieldType();
            field = isOtherType || kind == FieldKind.Free ? asked.Copy() : field.Overlay(asked);
        }

        // Where some members of a JSON value are listed, the others must not be guessed.
        if (kind == FieldKind.Free && field["properties"] is not null)
            field["dynamic"] ??= false;
        if (type.Members is { } members && HasIndexedMembers(field))
        {
            var planned = Plan(members, actual: null, field, $"{path}.", PolicyOf(null, field, policy));
            field["properties"] = field.Properties().Copy().Overlay(planned);
        }

        NoteMisfit(type, field, path, mayBeMeant: true);
        return TolerantOf(field, kind) ?? field;
    }

    /// <summary>Returns what to send for a field that exists, or null if there is nothing.</summary>
    private JsonObject? Amend(DataType type, JsonObject field, JsonObject? asked, string path, NewFields policy)
    {
        var kind = FieldTypes.KindOf(type);
        NoteMisfit(type, field, path, mayBeMeant: asked?["type"] is not null);
        if (asked is null)
            NoteGuess(type, field, path);
        if (type.Members is not { } members || !HasIndexedMembers(field))
            return TolerantOf(field, kind);
        var additions = Plan(members, field, asked, $"{path}.", PolicyOf(field, asked, policy));
        if (additions.Count == 0)
            return null;
        var amended = field.Copy();
        amended["properties"] = additions;
        return amended;
    }

    private void NoteMisfit(DataType type, JsonObject field, string path, bool mayBeMeant)
    {
        if (FieldTypes.CannotHold(field, type))
            Misfits.Add((Misfit(type, field, path), mayBeMeant));
    }

    private void NoteGuess(DataType type, JsonObject field, string path)
    {
        var kind = FieldTypes.KindOf(type);
        var hasGuessedMembers = kind == FieldKind.Free && HasIndexedMembers(field) && field["dynamic"] is null;
        if (hasGuessedMembers)
            GuessedObjects.Add(path);
        if (FieldTypes.IsDoubtful(field, type))
            Misfits.Add((Misfit(type, field, path), MayBeMeant: true));
        else if (kind == FieldKind.Keyword && FieldTypes.IsGuessedText(field))
            Guesses.Add($"the field {path} is analysed text, so exact matches and sorting need {path}.keyword");
        else if (hasGuessedMembers)
            Guesses.Add($"the server guesses the types within {path}, and refuses a value of another shape");
        else if (kind == FieldKind.Decimal && field.FieldType() == "float" && (type.Element ?? type).Name != "float4")
            Guesses.Add($"the field {path} is float, so queries see only seven digits");
    }

    private static string Misfit(DataType type, JsonObject field, string path)
    {
        var mapped = field.Text("enabled") == "false" ? "not indexed" : field.FieldType();
        return $"the field {path} is {mapped}, which does not fit a column of the type {type.Name}";
    }

    /// <summary>The field with <c>ignore_malformed</c>, which can be set at any time. Null if it needs no change.</summary>
    private static JsonObject? TolerantOf(JsonObject field, FieldKind kind)
    {
        var mapped = field.FieldType();
        var hasOddValues = (kind, mapped) is (FieldKind.Date, "date" or "date_nanos") or (FieldKind.Decimal, "double" or "float");
        if (!hasOddValues || field.ContainsKey("ignore_malformed"))
            return null;
        var tolerant = field.Copy();
        tolerant["ignore_malformed"] = true;
        return tolerant;
    }

    private static bool HasIndexedMembers(JsonObject field) => field.IsObjectField() && field.Text("enabled") != "false";
}
