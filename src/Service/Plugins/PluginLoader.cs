using System.Reflection;
using System.Runtime.CompilerServices;
using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Nats;
using CdcService.Sinks.Redis;

namespace CdcService.Plugins;

/// <summary>Finds and checks plugins. Each is the output of <c>dotnet publish</c>, in the plugin directory or one just below it.</summary>
internal static class PluginLoader
{
    private const string Manifest = ".deps.json";

    private static readonly List<LoadedPlugin> Core = BuiltInOf(typeof(BuiltInSinks).Assembly);

    /// <summary>
    /// The types of sink that come with cdc. They declare themselves as any plugin does. A sink in a package of its own adds
    /// its assembly here, and its client is loaded only when a sink of its type is opened.
    /// </summary>
    public static List<LoadedPlugin> BuiltIn
    {
        // A caller that had this inlined would load the packages as soon as it is compiled.
        [MethodImpl(MethodImplOptions.NoInlining)]
        get => field ??= BuiltInOf(typeof(BuiltInSinks).Assembly, typeof(NatsSink).Assembly, typeof(RedisSink).Assembly);
    }

    /// <summary>Returns the built-in types among which to look for one, without loading the other packages if it needs none.</summary>
    public static List<LoadedPlugin> BuiltInFor(string? id) => Core.Exists(type => type.Id == id) ? Core : BuiltIn;

    public static List<LoadedPlugin> Load(string directory, string? checksumFile)
    {
        directory = Path.TrimEndingDirectorySeparator(directory);
        if (!Directory.Exists(directory))
            throw Refused($"There is no directory {directory}");
        try
        {
            var checksums = checksumFile is null ? null : new Checksums(checksumFile, directory);
            var plugins = Directory.GetDirectories(directory)
                .Prepend(directory)
                .Order(StringComparer.Ordinal)
                .SelectMany(MainAssemblies)
                .SelectMany(path => Declared(path, checksums))
                .ToList();
            var owners = BuiltIn.ToDictionary(type => type.Id, _ => "a built-in sink", StringComparer.OrdinalIgnoreCase);
            foreach (var plugin in plugins)
            {
                if (!owners.TryAdd(plugin.Id, plugin.Path))
                {
                    throw Refused(
                        $"The plugin {plugin.Path} has the id \"{plugin.Id}\", a duplicate of that of {owners[plugin.Id]}. Remove one");
                }
            }

            return plugins;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw Refused($"The plugins cannot be read: {e.Message}");
        }
    }

    private static List<LoadedPlugin> BuiltInOf(params Assembly[] assemblies) =>
        [.. assemblies.SelectMany(assembly => DeclaredIn(assembly, LoadedPlugin.BuiltInPath)).OrderBy(type => type.Id)];

    /// <summary>The assemblies that have a manifest beside them or, in a directory without any manifest, all assemblies.</summary>
    private static IEnumerable<string> MainAssemblies(string directory)
    {
        var manifests = Directory.GetFiles(directory, "*" + Manifest);
        if (manifests.Length == 0)
        {
            // A plugin's output has copies of cdc's own libraries, with the built-in sinks in them.
            return Directory.GetFiles(directory, "*.dll")
                .Where(file => !PluginContext.IsShared(Path.GetFileNameWithoutExtension(file)))
                .Order(StringComparer.Ordinal);
        }

        return manifests
            .Order(StringComparer.Ordinal)
            .Select(manifest => manifest[..^Manifest.Length] + ".dll");
    }

    /// <summary>The plugins that an assembly declares. The attribute's arguments are read as data, so none of its code runs.</summary>
    private static List<LoadedPlugin> Declared(string path, Checksums? checksums)
    {
        try
        {
            var assembly = new PluginContext(path, checksums).LoadFile(path);
            var own = typeof(ISinkPlugin).Assembly.GetName();
            var reference = assembly.GetReferencedAssemblies().FirstOrDefault(used => used.Name == own.Name);
            if (reference?.Version is { } built && built > own.Version)
            {
                throw Refused(
                    $"The plugin {path} is built for cdc {built.ToString(3)}, and this is {own.Version.ToString(3)}. Upgrade cdc");
            }

            var declared = DeclaredIn(assembly, path);
            if (declared.Count == 0 && File.Exists(Path.ChangeExtension(path, Manifest)))
                throw Refused($"{path} declares no plugin. It needs [assembly: SinkPlugin(…)]");
            return declared;
        }
        catch (Exception e) when (e is BadImageFormatException or TypeLoadException or FileLoadException or FileNotFoundException
            or MissingMemberException or InvalidOperationException)
        {
            throw Refused($"The plugin {path} cannot be loaded: {e.Message.Trim()}");
        }
    }

    private static List<LoadedPlugin> DeclaredIn(Assembly assembly, string path) => assembly.GetCustomAttributesData()
        .Where(attribute => attribute.AttributeType == typeof(SinkPluginAttribute))
        .Select(attribute => Check(path, attribute))
        .ToList();

    private static LoadedPlugin Check(string path, CustomAttributeData attribute)
    {
        var arguments = attribute.ConstructorArguments.Select(argument => argument.Value).ToList();
        if (arguments is not [Type type, string id, string version, string description, int api] || !IsValidId(id))
        {
            throw Refused(
                $"The plugin {path} must declare a type, a version, a description, "
                + "and an id of letters, digits, dots, underscores and hyphens");
        }

        if (api != SinkPluginAttribute.CurrentApiVersion)
        {
            throw Refused(
                $"The plugin \"{id}\" ({path}) is incompatible: it is for plugin API version {api}, "
                + $"and this cdc has version {SinkPluginAttribute.CurrentApiVersion}. Build it again for this cdc");
        }

        if (!type.IsAssignableTo(typeof(ISinkPlugin)) || type.GetConstructor([]) is null)
        {
            throw Refused(
                $"The plugin \"{id}\" ({path}) names {type.Name}, "
                + "which must be an ISinkPlugin with a public constructor without parameters");
        }

        version = version.Length > 0 ? version : type.Assembly.GetName().Version!.ToString(3);
        return new LoadedPlugin(id, version, description, path, type);
    }

    private static bool IsValidId(string id) => id.Length > 0 && id.All(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_' or '.');

    private static CdcException Refused(string reason) => new(CdcErrorKind.Configuration, reason.TrimEnd('.') + ".");
}
