using System.Text.RegularExpressions;
using Mono.Cecil;
using Mono.Cecil.Cil;

namespace CdcService.Tests;

/// <summary>Which top-level types the code of a project's types uses, read from its assembly.</summary>
internal sealed partial class CompiledCode(string project, string assembly) : IDisposable
{
    private readonly ModuleDefinition _module = Read(assembly);

    /// <summary>The source files that declare each type, relative to the project.</summary>
    public ILookup<string, string> Files { get; } = SourcesOf(project)
        .SelectMany(file => TypesIn(File.ReadAllText(file)), (file, type) => (Type: type, File: file))
        .ToLookup(each => each.Type, each => Path.GetRelativePath(Checkout.PathOf(project), each.File));

    public static string[] SourcesOf(string folder) => Directory.GetFiles(Checkout.PathOf(folder), "*.cs", SearchOption.AllDirectories);

    public static string NameOf(TypeReference type) =>
        type.DeclaringType is { } outer ? NameOf(outer) : type.FullName.Split('`')[0];

    /// <summary>Each pair of a type and another that its signatures or its methods' bodies name.</summary>
    public IEnumerable<(string User, string Used)> Uses() => _module.GetTypes()
        .SelectMany(type => MentionsIn(type).SelectMany(PartsOf), (type, used) => (NameOf(type), NameOf(used)))
        .Distinct();

    /// <summary>The types of the project's other assemblies that are internal, or of which an internal member is used.</summary>
    public IEnumerable<string> InternalsUsed()
    {
        var types = _module.GetTypeReferences().Where(IsOurs).Where(type => !IsVisible(type.Resolve()));
        var members = _module.GetMemberReferences()
            .Where(member => IsOurs(member.DeclaringType) && IsVisible(member.DeclaringType.Resolve()))
            .Where(member => member.Resolve() is MethodDefinition { IsAssembly: true } or FieldDefinition { IsAssembly: true });
        return types.Select(type => type.Name).Concat(members.Select(member => $"{member.DeclaringType.Name}.{member.Name}")).Distinct();

        static bool IsOurs(TypeReference type) => type.Scope.Name.StartsWith("CdcService.", StringComparison.Ordinal) && !type.IsArray;
        static bool IsVisible(Mono.Cecil.TypeDefinition type) => type.IsPublic || type.IsNestedPublic;
    }

    public void Dispose() => _module.Dispose();

    private static ModuleDefinition Read(string assembly)
    {
        var resolver = new DefaultAssemblyResolver();
        resolver.AddSearchDirectory(AppContext.BaseDirectory);
        var path = Path.Combine(AppContext.BaseDirectory, assembly + ".dll");
        return ModuleDefinition.ReadModule(path, new ReaderParameters { AssemblyResolver = resolver });
    }

    private static IEnumerable<string> TypesIn(string source) =>
        Declaration().Matches(source).Select(type => $"{Namespace().Match(source).Groups[1]}.{type.Groups["name"]}");

    private static IEnumerable<TypeReference?> MentionsIn(Mono.Cecil.TypeDefinition type) =>
    [
        type.BaseType,
        .. type.Interfaces.Select(implemented => implemented.InterfaceType),
        .. type.Fields.Select(field => field.FieldType),
        .. type.Methods.SelectMany(method => method.Parameters.Select(parameter => parameter.ParameterType).Append(method.ReturnType)),
        .. type.Methods.Where(method => method.HasBody).SelectMany(method => method.Body.Instructions).SelectMany(MentionsIn),
    ];

    private static IEnumerable<TypeReference> MentionsIn(Instruction instruction) => instruction.Operand switch
    {
        TypeReference type => [type],
        GenericInstanceMethod method => [method.DeclaringType, .. method.GenericArguments],
        MemberReference member => [member.DeclaringType],
        _ => [],
    };

    private static IEnumerable<TypeReference> PartsOf(TypeReference? type) => type switch
    {
        null or GenericParameter => [],
        GenericInstanceType generic => [generic.ElementType, .. generic.GenericArguments.SelectMany(PartsOf)],
        TypeSpecification wrapper => PartsOf(wrapper.ElementType),
        _ => [type],
    };

    [GeneratedRegex(
        @"^(public|internal)[a-z ]* (class|record|struct|enum|interface|delegate \S+) (?<name>[A-Z]\w*)", RegexOptions.Multiline)]
    private static partial Regex Declaration();

    [GeneratedRegex(@"^namespace (.*);", RegexOptions.Multiline)]
    private static partial Regex Namespace();
}
