using System.ComponentModel.DataAnnotations.Schema;
using System.Reflection;
using CdcService.Replication;

namespace CdcService.Hosting.Mapping;

/// <summary>Maps rows by the names of a type's constructor parameters, properties and fields.</summary>
internal sealed class ClassMapper<T> : RowMapper<T>
    where T : class
{
    private const string Advice = "Rename it, name its column with [Column], or mark it [NotMapped].";

    private readonly ConstructorInfo _constructor = ConstructorOf(typeof(T));
    private readonly List<(MappedMember? Member, object? Default)> _parameters = [];
    private readonly List<(MappedMember Member, Settable Target)> _settings = [];
    private readonly ValueMapper _values;

    public ClassMapper(ValueMapper values, bool spansTables)
    {
        _values = values;
        var members = Settable.MembersOf(typeof(T)).Where(member => IsPublic(member) || IsInternal(member) || IsNamed(member)).ToList();
        foreach (var parameter in _constructor.GetParameters())
        {
            var own = Names.Closest(members, member => member.Name, parameter.Name!);
            members.RemoveAll(own.Contains);
            AddParameter(parameter, own.FirstOrDefault());
        }

        foreach (var member in members.Where(member => !IsLeftOut(member)))
            AddSetting(member);
        var mapped = _parameters.Select(parameter => parameter.Member).OfType<MappedMember>();
        Layout = new RowLayout([.. mapped, .. _settings.Select(setting => setting.Member)], Advice, spansTables);
    }

    public override RowLayout Layout { get; }

    public override Func<T> Read(Change change, Row row)
    {
        var table = change.Table!;
        object?[] arguments = [.. _parameters.Select(Argument)];
        var settings = new List<(Settable Target, object? Value)>();
        foreach (var (member, target) in _settings)
        {
            if (Layout.TryRead(member, table, row, out var value))
                settings.Add((target, value));
        }

        return () =>
        {
            var made = (T)_constructor.Invoke(BindingFlags.DoNotWrapExceptions, null, arguments, null);
            foreach (var (target, value) in settings)
                target.Set(made, value);
            return made;
        };

        object? Argument((MappedMember? Member, object? Default) parameter) =>
            parameter.Member is { } member && Layout.TryRead(member, table, row, out var value) ? value : parameter.Default;
    }

    private static ConstructorInfo ConstructorOf(Type type)
    {
        var constructor = type.GetConstructors().MaxBy(constructor => constructor.GetParameters().Length)
            ?? type.GetConstructor(BindingFlags.Instance | BindingFlags.NonPublic, []);
        if (constructor is null || type.IsAbstract)
            throw new ArgumentException($"{type.Name} is abstract, or has neither a public constructor nor one without parameters.");
        return constructor;
    }

    private static bool IsPublic(MemberInfo member) =>
        member is FieldInfo { IsPublic: true } or PropertyInfo { GetMethod.IsPublic: true } or PropertyInfo { SetMethod.IsPublic: true };

    private static bool IsInternal(MemberInfo member) =>
        member is FieldInfo { IsAssembly: true } or PropertyInfo { GetMethod.IsAssembly: true };

    private static bool IsNamed(MemberInfo member) => Names.Declared(member) is not null;

    private static bool IsLeftOut(MemberInfo? member) => member?.GetCustomAttribute<NotMappedAttribute>() is not null;

    private void AddParameter(ParameterInfo parameter, MemberInfo? own)
    {
        var nullability = new NullabilityInfoContext().Create(parameter);

        // A parameter's default is the type's own word that it can do without the column.
        var whenMissing = parameter.HasDefaultValue && Names.Declared(own) is null ? WhenMissing.Warn : WhenMissing.Fail;
        var member = IsLeftOut(own) ? null : Describe(parameter.Name!, own, parameter.ParameterType, nullability, whenMissing);
        _parameters.Add((member, parameter.HasDefaultValue ? parameter.DefaultValue : null));
    }

    private void AddSetting(MemberInfo member)
    {
        if (Settable.Of(member) is not { } target)
        {
            if (IsNamed(member))
                throw new ArgumentException($"{typeof(T).Name}.{member.Name} names a column and cannot be set. Give it a setter.");
            return;
        }

        // A read-only member may be one that the constructor fills, and an internal one may be for the program's own use.
        var mayBeComputed = target.IsReadOnly && (_parameters.Count > 0 || !Settable.StartsEmpty(member, _constructor));
        var needsColumn = IsNamed(member) || (IsPublic(member) && !mayBeComputed);
        var whenMissing = needsColumn ? WhenMissing.Fail : WhenMissing.Ignore;
        _settings.Add((Describe(member.Name, member, target.Type, target.Nullability, whenMissing), target));
    }

    private MappedMember Describe(string name, MemberInfo? attributed, Type type, NullabilityInfo nullability, WhenMissing whenMissing)
    {
        var takesNull = nullability.WriteState != NullabilityState.NotNull;
        return new MappedMember(name, Names.Declared(attributed) ?? name, _values.For(name, type, takesNull))
        {
            TakesNull = takesNull,
            Type = type,
            WhenMissing = whenMissing,
        };
    }
}
