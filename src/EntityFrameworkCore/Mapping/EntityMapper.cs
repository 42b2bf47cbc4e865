using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.EntityFrameworkCore.Metadata;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>Maps rows to an entity of an EF Core model. In a table that holds a hierarchy, the discriminator chooses the class.</summary>
internal sealed class EntityMapper<T> : RowMapper<T>
    where T : class
{
    private const string Advice =
        "Apply the model's migrations, or list the member in the argument \"without\" of OnEntityChange. "
        + "Changes have no system column such as xmin, no virtual column and, before PostgreSQL 18, no generated column.";

    private readonly IEntityType _entity;
    private readonly Dictionary<IEntityType, TypePlan> _plans;
    private readonly IProperty? _discriminator;
    private readonly MappedMember? _kind;

    /// <exception cref="CdcException">The entity cannot be made from the rows of one table.</exception>
    public EntityMapper(IEntityType entity, IReadOnlyList<string> without, ProviderValues values)
    {
        _entity = entity;
        _discriminator = entity.FindDiscriminatorProperty();
        var classes = entity.GetConcreteDerivedTypesInclusive().ToList();
        var table = StoreObjectIdentifier.Create(entity, StoreObjectType.Table);
        if (table is null || classes.Count == 0)
            throw Invalid("is not mapped to a table. Use OnChange for the tables behind it.");
        if (classes.Exists(each => StoreObjectIdentifier.Create(each, StoreObjectType.Table) != table))
            throw Invalid("has derived classes in other tables. Use a handler for each class, or OnChange for each table.");

        var planner = new EntityPlanner(entity, table.Value, without, values);
        _plans = classes.ToDictionary(each => each, each => planner.Plan(each));
        if (planner.UnknownPaths.FirstOrDefault() is { } unknown)
            throw Invalid($"has no mapped member \"{unknown}\". Correct the argument \"without\".");
        _kind = _discriminator is null ? null : planner.MemberOf(_discriminator, _discriminator.Name);
        Layout = new RowLayout(planner.Members, Advice);

        static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"The entity {typeof(T).Name} {problem}");
    }

    public override RowLayout Layout { get; }

    /// <summary>A delete that carries only a key may be of any class, so every handler of the table gets it.</summary>
    public override bool Takes(Change change) =>
        (change.After ?? WholeBefore(change)) is not { } row || !TryClassify(change.Table!, row, out var plan) || plan is not null;

    public override Func<T> Read(Change change, Row row)
    {
        var table = change.Table!;
        if (!TryClassify(table, row, out var plan) && (change.After ?? WholeBefore(change)) is { } whole)
            TryClassify(table, whole, out plan);

        // The handler's own class comes first, unless it is abstract.
        plan ??= _plans.Values.First();
        var make = plan.Read(Layout, table, row);
        return () => (T)make();
    }

    private static Row? WholeBefore(Change change) => change.Record.BeforeIsKeyOnly ? null : change.Before;

    /// <summary>Returns false if the row does not tell its class. The plan is null for a class that is not the handler's.</summary>
    private bool TryClassify(Table table, Row row, out TypePlan? plan)
    {
        plan = null;
        if (_kind is null || Layout.KindOf(_kind, table, row) == ValueKind.Absent || !Layout.TryRead(_kind, table, row, out var kind))
            return false;

        var root = _entity.GetRootType();
        var comparer = _discriminator!.GetKeyValueComparer();
        var found = root.GetConcreteDerivedTypesInclusive().FirstOrDefault(each => comparer.Equals(each.GetDiscriminatorValue(), kind));
        if (found is null && root == _entity && root.GetIsDiscriminatorMappingComplete())
        {
            throw new InvalidCastException(
                $"No class of the model has this value of the discriminator \"{_kind.Column}\". Add one, or set IsComplete(false).");
        }

        plan = found is null ? null : _plans.GetValueOrDefault(found);
        return true;
    }
}
